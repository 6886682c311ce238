"""Data beyond memory: its time, memory, passes and traffic, and whether its order matters.

    python -m benchmarks.shards FOLDER [MEASURE ...]

FOLDER takes up to 35 GB of generated data, which is deleted again. Memory is anonymous and shared
memory; mapped files do not count.
"""

import argparse
import csv
import ctypes
import gzip
import json
import os
import re
import shutil
import subprocess
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks import generated
from benchmarks.problems import PROBLEMS
from benchmarks.timing import DEGAS, reporting_steal

SAMPLE_SECONDS = 0.1
DENSE = ["--target", "y", "--problem", "logistic", "--l1-frac", "0.01"]
CLICKS = ["--target", "y", "--problem", "logistic", "--l1-frac", "0.001", *generated.CLICK_FLAGS]
# Each of these reads all the rows.
WHOLE_SWEEPS = ("moments", "gradient", "slack", "losses-along", "block-gradient")
MADV_PAGEOUT = 21
PROCESS_MADVISE = 440


def field_bytes(file, name):
    """A field of a file under /proc, which counts in kB."""
    found = re.search(rf"^{name}:\s*(\d+)", Path(file).read_text(), re.MULTILINE)
    return 1024 * int(found[1]) if found else 0


def private_bytes(pid):
    """Pages that forked processes still share are counted for each, which errs on the high side."""
    return field_bytes(f"/proc/{pid}/status", "RssAnon")


def shared_bytes():
    return field_bytes("/proc/meminfo", "Shmem")


def run(flags, folder, beside=None):
    """One solve. Its result gains `wall`, and the peaks `memory` and `master_memory`.

    `beside(processes)` is called again and again meanwhile.
    """
    command = [DEGAS, "solve", *map(str, flags), "--out", str(folder), "--overwrite"]
    idle, start, ended = shared_bytes(), time.perf_counter(), threading.Event()
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    peaks = Counter()

    def watch():
        while not ended.wait(SAMPLE_SECONDS):
            with suppress(psutil.Error, OSError):
                family = [process, *process.children(recursive=True)]
                own = [private_bytes(member.pid) for member in family]
                peaks["memory"] = max(peaks["memory"], sum(own) + shared_bytes() - idle)
                peaks["master_memory"] = max(peaks["master_memory"], own[0])
                if beside is not None:
                    beside(family)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        _, log = process.communicate()
    finally:
        wall = time.perf_counter() - start
        ended.set()
        watcher.join()
    if process.returncode:
        raise SystemExit(log.decode())
    result = json.loads((folder / "result.json").read_text())
    return {**result, **peaks, "wall": wall, **counts(folder)}


def counts(folder):
    """Stages, epochs of updates, and passes: whole sweeps and epochs, without repeated pieces."""
    lines = (folder / "timeline.csv").read_text().splitlines()
    tasks = list(csv.DictReader(line for line in lines if not line.startswith("#")))
    pieces, most = Counter(), Counter()
    for task in tasks:
        pieces[task["operation"]] += 1
        most[task["operation"]] = max(most[task["operation"]], int(task["block"]) + 1)
    rounds = {name: pieces[name] / most[name] for name in pieces}
    points = [line for line in (folder / "trace.csv").read_text().splitlines() if line[0].isdigit()]
    passes = sum(rounds.get(name, 0) for name in (*WHOLE_SWEEPS, "update"))
    return {"stages": len(points) - 1, "epochs": rounds.get("update", 0), "passes": passes}


def show(name, result):
    print(
        f"| {name} | {result['wall']:.1f} s | reading {result['startup_seconds']:.1f} s "
        f"| {result['memory'] / 1e9:.2f} GB | master {result['master_memory'] / 1e6:.0f} MB "
        f"| {result['method']}, {result['stages']} stages, {result['passes']:.0f} passes "
        f"| {(result['bytes_sent'] + result['bytes_received']) / 1e6:.3f} MB on the wire "
        f"| {result['nonzeros']} non-zeros | gap {result['gap']:.1e} |",
        flush=True,
    )
    return result


@contextmanager
def made(write, folder, *arguments):
    try:
        yield write(folder, *arguments)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def dense(root, gigabytes):
    return made(generated.write_dense, root / "dense", int(gigabytes * 1e9 / 800))


def growth(root):
    for gigabytes, limit in (0.8, 2), (2, 0.6), (8, 2):
        with dense(root, gigabytes) as data:
            flags = ["--data", data, *DENSE, "--max-gigabytes", limit]
            show(f"{gigabytes} GB under {limit}", run(flags, root / "run"))


def large(root):
    with dense(root, 16) as data:
        flags = ["--data", data, *DENSE, "--max-gigabytes", 2]
        show("16 GB under 2", run(flags, root / "run"))


def cold(root):
    """A process's mapped pages stay cached whatever `posix_fadvise` says, so they are unmapped."""
    system, scratch, dropped = ctypes.CDLL(None), root / "scratch", Counter()

    def page_out(process):
        lines = Path(f"/proc/{process.pid}/maps").read_text().splitlines()
        handle = os.pidfd_open(process.pid)
        for line in lines:
            if str(scratch) in line:
                first, last = (int(edge, 16) for edge in line.split()[0].split("-"))
                span = (ctypes.c_size_t * 2)(first, last - first)
                system.syscall(PROCESS_MADVISE, handle, span, 1, MADV_PAGEOUT, 0)
        os.close(handle)

    def drop_after_each_pass(family):
        status = json.loads((root / "run/status.json").read_text())
        tasks = sum(worker["tasks"] for worker in status["workers"])
        if status["seconds"] and tasks >= dropped["tasks"] + 2 * len(status["workers"]):
            dropped["tasks"] = tasks
            dropped["times"] += 1
            for process in family:
                page_out(process)
            for file in filter(Path.is_file, scratch.rglob("*")):
                with file.open("rb") as opened:
                    os.fdatasync(opened.fileno())
                    os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    with dense(root, 2) as data:
        flags = ["--data", data, *DENSE, "--max-gigabytes", 0.6, "--scratch", scratch]
        show("2 GB, warm", run(flags, root / "run"))
        before = psutil.disk_io_counters().read_bytes
        show("2 GB, dropped", run(flags, root / "run", drop_after_each_pass))
        read = psutil.disk_io_counters().read_bytes - before
        print(f"dropped {dropped['times']} times; {read / 1e9:.0f} GB came from the disk")


def clicks(root):
    with made(generated.write_clicks, root / "clicks", 100_000_000) as data:
        flags = ["--data", data, *CLICKS, "--max-gigabytes", 2]
        show("100 million clicks under 2", run(flags, root / "run"))


def master(root):
    for millions in 1, 4, 25, 100:
        with made(generated.write_dense, root / "narrow", millions * 10**6, 20, 100) as data:
            show(f"{millions} million rows", run(["--data", data, *DENSE], root / "run"))


def order(root):
    problem = PROBLEMS["fashion-logistic"]
    X = problem.read().matrix(np.float32)
    labels = np.frombuffer(gzip.decompress(problem.labels.read_bytes()), np.uint8, offset=8)
    table = pa.table({**{f"x{j}": X[:, j] for j in range(X.shape[1])}, "y": labels})
    flags = ["--target", "y", "--positive", "0,1,2,3,4", "--l1", 1e-3, "--l2", 1e-4]
    flags += ["--no-intercept", "--method", "rows", "--blocks", 4]

    def write(folder, parts):
        folder.mkdir()
        rows = table.take(np.argsort(labels, kind="stable")) if parts > 1 else table
        for part in range(parts):
            size = len(rows) // parts
            pq.write_table(rows.slice(part * size, size), folder / f"{part:02}.parquet")
        return folder

    for name, parts in ("one shuffled file", 1), ("20 parts sorted by class", 20):
        with made(write, root / "fashion", parts) as data:
            runs = [
                run(["--data", data, *flags, "--seed", seed], root / "run") for seed in range(5)
            ]
        epochs, stages = (np.median([r[key] for r in runs]) for key in ("epochs", "stages"))
        print(f"| {name} | {epochs:.1f} epochs | {stages:.0f} stages |", flush=True)


def single(root):
    rows, features = 2_400_000, 60
    table = generated.dense_part(0, rows, features)
    for name, write in ("a.parquet", pq.write_table), ("a.csv", pyarrow.csv.write_csv):
        write(table, root / name)
        result = run(["--data", root / name, *DENSE], root / "run")
        (root / name).unlink()
        converted = rows * features * (4 if name.endswith("parquet") else 8)
        show(f"{name}, {converted / 1e9:.2f} GB converted", result)


MEASURES = {f.__name__: f for f in (growth, large, cold, clicks, master, order, single)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("measures", nargs="*", default=list(MEASURES))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    with reporting_steal():
        for name in arguments.measures:
            MEASURES[name](arguments.folder.resolve())


if __name__ == "__main__":
    main()
