"""Time and peak memory of every reader, on generated files of N and of 10 N rows.

    python benchmarks/readers.py [--rows N] [FORMAT ...]

Each reading has a process of its own, which first reads a tiny file so that imports do not count.
Memory is the rise of the resident set, mapped pages included, so this needs Linux.
"""

import argparse
import gzip
import io
import json
import pickle
import re
import struct
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from degas_zmq.data.catalog import open_source
from degas_zmq.data.dataset import Schema
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.prediction.stream import Stream

WIDTH = 50
REPEATS = 3


def numbers(rows):
    return np.random.default_rng(0).normal(size=(rows, WIDTH)).round(5)


def pixels(rows, width):
    return np.random.default_rng(0).integers(0, 256, (rows, width), np.uint8)


def sparse(rows):
    import scipy.sparse

    values = numbers(rows).ravel()
    indices = np.arange(WIDTH) * 200 + pixels(rows, WIDTH) % 200
    parts = values, indices.ravel().astype("i4"), np.arange(rows + 1, dtype="i4") * WIDTH
    return scipy.sparse.csr_array(parts, shape=(rows, 200 * WIDTH))


def frame(rows):
    import pandas as pd

    return pd.DataFrame(numbers(rows)).add_prefix("x").assign(kind=np.resize([*"abc"], rows), y=1)


def write_libsvm(file, rows):
    from sklearn.datasets import dump_svmlight_file

    dump_svmlight_file(sparse(rows), np.ones(rows), file)


def write_libsvm_gz(file, rows):
    with gzip.open(file, "wb", 1) as packed:
        write_libsvm(packed, rows)


def write_sparse_npz(file, rows):
    import scipy.sparse

    scipy.sparse.save_npz(file, sparse(rows))


def write_matrix_market(file, rows):
    import scipy.io

    scipy.io.mmwrite(file, sparse(rows))


def write_idx_gz(file, rows):
    content = struct.pack(">3I", 0x802, rows, 784) + pixels(rows, 784).tobytes()
    file.write(gzip.compress(content, 1))


def write_cifar(file, rows):
    file.write((pixels(rows // 4, 3073) % 10).tobytes())


def write_cifar_archive(file, rows):
    batch = pickle.dumps({"data": pixels(rows // 4, 3072), "labels": [1] * (rows // 4)}, 4)
    member = tarfile.TarInfo("cifar/test")
    member.size = len(batch)
    with tarfile.open(fileobj=file, mode="w:gz", compresslevel=1) as archive:
        archive.addfile(member, io.BytesIO(batch))


# A writer and, for a format that is read without targets, its width.
FORMATS = {
    "npy": (lambda file, rows: np.save(file, numbers(rows)), WIDTH),
    "npz": (lambda file, rows: np.savez_compressed(file, X=numbers(rows)), WIDTH),
    "sparse-npz": (write_sparse_npz, 200 * WIDTH),
    "libsvm": (write_libsvm, None),
    "libsvm-gz": (write_libsvm_gz, None),
    "idx-gz": (write_idx_gz, 784),
    "cifar": (write_cifar, 3072),
    "cifar-archive": (write_cifar_archive, 3072),
    "matrix-market": (write_matrix_market, 200 * WIDTH),
    "csv": (lambda file, rows: frame(rows).to_csv(file, index=False), None),
    "csv-decimal-comma": (lambda file, rows: frame(rows).to_csv(file, sep=";", decimal=","), None),
    "csv-spaces": (lambda file, rows: frame(rows).to_csv(file, sep=" ", index=False), None),
    "parquet": (lambda file, rows: frame(rows).to_parquet(file), None),
}


def resident_megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def read(path, schema):
    """Converts every shard and keeps it. A file without targets is streamed, as for `predict`."""
    options, slabs = ReadOptions(data=path), []
    if schema:
        for _ in Stream(options, schema):
            pass
        return

    def allocate(size):
        slabs.append(np.zeros(size, np.uint8))
        return slabs[-1]

    catalog = open_source(options, seed=0)
    for shard in range(len(catalog.sizes)):
        catalog.convert(shard, allocate)


def measure(name, tiny, path):
    width = FORMATS[name][1]
    schema = width and Schema(width=width)
    read(tiny, schema)
    before, start = resident_megabytes("VmRSS"), time.perf_counter()
    read(path, schema)
    return time.perf_counter() - start, resident_megabytes("VmHWM") - before


def compare(name, rows, folder):
    paths = [Path(folder, size) for size in ("tiny", "small", "large")]
    for path, count in zip(paths, (40, rows, 10 * rows), strict=True):
        with path.open("wb") as file:
            FORMATS[name][0](file, count)
    best = []
    for path in paths[1:]:
        command = [sys.executable, __file__, "--measure", name, paths[0], path]
        best.append(
            np.min([json.loads(subprocess.check_output(command)) for _ in range(REPEATS)], 0)
        )
    (seconds, megabytes), ratios = best[1], best[1] / best[0]
    size = paths[2].stat().st_size / 1e6
    cells = name, f"{size:.0f}", f"{seconds:.3f}", f"{megabytes:.0f}", *ratios.round(1)
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help=", ".join(FORMATS))
    parser.add_argument("--rows", type=int, default=20_000, metavar="N")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(*arguments.measure)))
        return
    print("| format | file, MB | seconds | memory, MB | time ratio | memory ratio |")
    print("| --- |" + " ---: |" * 5)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.formats or FORMATS:
            print(compare(name, arguments.rows, folder), flush=True)


if __name__ == "__main__":
    main()
