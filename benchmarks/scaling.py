"""How time and memory change with workers, samples and stragglers.

python -m benchmarks.scaling [PART ...]
"""

import argparse
import os
import statistics
import tempfile
import time
import timeit
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from degas_zmq.data.store import Store, fill, plan_layout
from degas_zmq.glm.design import Design

import degas_zmq as dz
from benchmarks.problems import PROBLEMS
from benchmarks.timing import reporting_steal, solve

CIFAR = PROBLEMS["cifar-logistic"]
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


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


def design_of(matrix):
    layout = plan_layout(matrix)
    store = Store(np.zeros(layout.nbytes, np.uint8), layout)
    fill(store, matrix, np.arange(len(matrix)))
    return Design(store), np.random.default_rng(0).normal(size=len(matrix))


def ceiling(folder):
    """What the second core is worth on this machine with no master, messages or serial step."""
    design, theta = design_of(cifar_pixels())

    def sweeps(columns):
        for _ in range(20):
            design.rmatvec(columns, theta)

    def seconds(count):
        shares = np.array_split(design.everything, count)
        processes = [get_context("fork").Process(target=sweeps, args=[own]) for own in shares]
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
        design, theta = design_of(matrix)
        store, layout = design.store, design.store.layout
        jobs = store.buffer.view(np.uint64).max, lambda: design.rmatvec(design.everything, theta)  # noqa: B023
        read, sweep = (statistics.median(timeit.repeat(job, number=1, repeat=15)) for job in jobs)
        speeds = f"{layout.nbytes / sweep / 1e9:.1f} of {layout.nbytes / read / 1e9:.1f} GB/s"
        print(f"gradient sweep over {layout.kind}, one core: {speeds}, {read / sweep:.0%}")


PARTS = {
    part.__name__: part
    for part in (speedup, ceiling, memory, samples, padded, straggler, bandwidth)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"default: {', '.join(PARTS)}")
    for name in parser.parse_args().parts or PARTS:
        with tempfile.TemporaryDirectory() as scratch, reporting_steal():
            PARTS[name](Path(scratch))
