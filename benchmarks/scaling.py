"""How time and memory change with workers, samples and stragglers, and with correlation.

python -m benchmarks.scaling [PART ...] [--size SHARE] [--seeds N]
"""

import argparse
import os
import shutil
import statistics
import tempfile
import time
import timeit
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.sparse import save_npz

import degas_zmq as dz
from benchmarks import generated
from benchmarks.costed import converted
from benchmarks.problems import PROBLEMS
from benchmarks.timing import reporting_steal, solve
from degas_zmq.data.shards.settlement import Settlement
from degas_zmq.glm.matrix.chunks import KernelSlab, chunks_of, tiles_between
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.shards import DENSE_CHUNK_ROWS
from tests.glm.plans import open_arrays

CIFAR = PROBLEMS["cifar-logistic"]
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
LONG_SECONDS = 10  # a shorter fit shows its set-up more than its scaling


def medians(variants, folder, seeds):
    """For each list of flags, the median fit and whole-process seconds. The runs take turns."""
    rounds = [
        [solve([*flags, "--seed", seed], folder / "run", env=ONE_THREAD) for flags in variants]
        for seed in range(seeds)
    ]
    seconds = [[(result["seconds"], timing.seconds) for timing, result in runs] for runs in rounds]
    return np.median(seconds, axis=0)


def speedup(folder):
    (one, _), (two, _) = medians([[*CIFAR.flags(), "--workers", n] for n in (1, 2)], folder, 11)
    print(f"CIFAR-100 logistic, fit: 1 worker {one:.3f} s, 2 workers {two:.3f} s, {one / two:.2f}x")


def long_fits(folder, size):
    """A name and flags for each kind of data, written when its turn comes."""
    logistic = ["--problem", "logistic", "--l1-frac", 0.001]
    tall = generated.write_dense(folder / "tall", int(3e6 * size), features=500)
    yield "dense and tall", ["--data", tall, "--target", "y", *logistic]
    shutil.rmtree(tall)
    X, y = generated.genotypes(int(16_000 * size**0.5), int(80_000 * size**0.5))
    np.savez(folder / "wide.npz", X=X, y=y)
    yield "dense and wide", ["--data", folder / "wide.npz", "--l1-frac", 0.03]
    clicks = generated.write_clicks(folder / "clicks", int(16e6 * size))
    yield "sparse and tall", ["--data", clicks, "--target", "y", *generated.CLICK_FLAGS, *logistic]
    X, y = generated.words(int(600_000 * size), 1_000_000)
    save_npz(folder / "words.npz", X, compressed=False)
    np.save(folder / "labels.npy", y.astype(np.int8))
    files = ["--data", folder / "words.npz", "--labels", folder / "labels.npy"]
    yield "sparse and wide", [*files, *logistic]


def second_worker(folder, size, seeds):
    for name, flags in long_fits(folder, size):
        (one, _), (two, _) = medians([[*flags, "--workers", n] for n in (1, 2)], folder, seeds)
        remark = f" (under {LONG_SECONDS} s; raise --size)" * bool(one < LONG_SECONDS)
        print(f"{name}, fit: 1 worker {one:.2f} s{remark}, 2 workers {two:.2f} s, {one / two:.2f}x")


def correlation(folder, size, seeds):
    fits = {"ridge": ["--l1", 0, "--l2", 1e-3], "forced columns": ["--method", "columns"]}
    files = {rho: folder / f"{rho}.npz" for rho in (0.9, 0.999)}
    for shape in (20_000, 2_000), (2_000, 20_000):
        rows, features = (int(length * size**0.5) for length in shape)
        for rho, file in files.items():
            X, y = generated.correlated(rows, features, rho)
            np.savez(file, X=X, y=y)
        for name, flags in fits.items():
            variants = [["--data", file, *flags] for file in files.values()]
            (mild, _), (strong, _) = medians(variants, folder, seeds)
            times = f"{mild:.2f} s at 0.9, {strong:.2f} s at 0.999, {strong / mild:.1f}x"
            print(f"{name} on {rows:,} × {features:,}, fit: {times}")


def memory(folder):
    for workers in 2, 3, 8:
        flags = [*CIFAR.flags(), "--workers", workers, "--task-seconds", 0.01]
        peak = solve(flags, folder / "run", memory=True)[0].peak_bytes
        print(f"CIFAR-100 logistic, {workers} workers: {peak / 1e6:.0f} MB in all")


def samples(folder):
    tenth = folder / "tenth.bin"
    np.fromfile(CIFAR.location, np.uint8, 5_000 * 3074).tofile(tenth)
    few, all_ = medians([[*CIFAR.flags(), "--data", tenth], CIFAR.flags()], folder, 3)
    print("5,000 to 50,000 samples: fit {:.1f}x, whole process {:.1f}x".format(*all_ / few))
    random, flags = np.random.default_rng(0), []
    w = random.normal(size=100) * (random.random(100) < 0.3)
    for rows in 100_000, 1_000_000:
        X = random.standard_normal((rows, 100), np.float32)
        np.savez(folder / f"{rows}.npz", X=X, y=X @ w + random.logistic(size=rows) > 0)
        flags.append(["--data", folder / f"{rows}.npz", "--problem", "logistic"])
    few, all_ = medians(flags, folder, 3)
    print("100,000 to 1,000,000 generated: fit {:.1f}x, whole process {:.1f}x".format(*all_ / few))


def padded(folder):
    def rate(workers):
        options = {"workers": workers, "task_seconds": 0.05, "max_seconds": 10}
        result = dz.fixed_point(lambda x, block: x[block] + 1, np.zeros(256), 256, **options)
        return result.updates / result.seconds

    one, many = rate(1), rate(32)
    print(f"50 ms tasks: 1 worker {one:.1f} updates/s, 32 workers {many:.0f}/s, {many / one:.1f}x")


def straggler(folder):
    for name in "fashion-logistic", "cifar-lasso":
        flags = [*PROBLEMS[name].flags(), "--workers", 9, "--task-seconds", 0.05]
        (plain, _), (slow, _) = medians([flags, [*flags, "--straggler", 9]], folder, 3)
        print(f"{name}, 9 workers: {plain:.2f} s; one ten times slower {slow / plain - 1:+.0%}")


def cifar_pixels():
    return np.memmap(CIFAR.location, np.uint8, "r").reshape(-1, 3074)[:, 2:]


def slab_of(matrix):
    """`matrix` as workers hold it: its one slab, and that slab's bytes."""
    catalog = open_arrays(matrix, np.zeros((1, len(matrix))), None, seed=0)
    buffers, report = converted(partial(catalog.convert, 0))
    survey = catalog.survey()
    survey.add(0, report)
    (slab,) = Settlement(survey.finish().settlement).slabs(0, buffers)
    return slab, buffers[0]


def sweeper(slab, width, start=0.0, stop=1.0):
    """The product that gives a gradient, on a stretch of the slab's rows."""
    design = Design(width + 1, np.arange(width + 1), Scaling.identity(width + 1))
    chunks = list(chunks_of(tiles_between([KernelSlab(slab)], start, stop), DENSE_CHUNK_ROWS))
    theta = np.random.default_rng(0).normal(size=slab.rows)
    return lambda: sum(design.rmatvec(chunk, theta[: chunk.rows]) for chunk in chunks)


def ceiling(folder):
    """What the second core is worth on this machine with no master, messages or serial step."""
    pixels = cifar_pixels()
    slab, _ = slab_of(pixels)

    def sweeps(number, count):
        sweep = sweeper(slab, pixels.shape[1], number / count, (number + 1) / count)
        for _ in range(20):
            sweep()

    def seconds(count):
        fork = get_context("fork")
        processes = [fork.Process(target=sweeps, args=[number, count]) for number in range(count)]
        start = time.perf_counter()
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        return time.perf_counter() - start

    gain = statistics.median(seconds(1) / seconds(2) for _ in range(11))
    print(f"gradient sweeps shared by two bare processes, against one: {gain:.2f}x")


def bandwidth(folder):
    pixels = cifar_pixels()
    for matrix in pixels, np.divide(pixels[:, :768], 255, dtype=np.float32):
        slab, buffer = slab_of(matrix)
        words = buffer[: buffer.size // 8 * 8].view(np.uint64)
        jobs = words.max, sweeper(slab, matrix.shape[1])
        read, sweep = (statistics.median(timeit.repeat(job, number=1, repeat=15)) for job in jobs)
        speeds = f"{buffer.size / sweep / 1e9:.1f} of {buffer.size / read / 1e9:.1f} GB/s"
        print(f"gradient sweep over {matrix.dtype}, one core: {speeds}, {read / sweep:.0%}")


SIZED = second_worker, correlation
FIXED = speedup, ceiling, memory, samples, padded, straggler, bandwidth
PARTS = {part.__name__: part for part in SIZED + FIXED}


def main():
    sized = " and ".join(part.__name__ for part in SIZED)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"default: {', '.join(PARTS)}")
    parser.add_argument("--size", type=float, default=1.0, help=f"scales the data of {sized}")
    parser.add_argument("--seeds", type=int, default=3, help=f"runs of each fit in {sized}")
    given = parser.parse_args()
    for name in given.parts or PARTS:
        options = (given.size, given.seeds) if PARTS[name] in SIZED else ()
        with tempfile.TemporaryDirectory() as scratch, reporting_steal():
            PARTS[name](Path(scratch), *options)


if __name__ == "__main__":
    main()
