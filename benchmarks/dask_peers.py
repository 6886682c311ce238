"""degas-zmq beside dask-ml on one Dask cluster: the time of `fit`, to within 1e-6 of the optimum.

Run it with a Python that has both. The data is made on the cluster and persisted there first. There
is no intercept, since dask-ml would penalise it. Each of its solvers runs with twice the iterations
until it is accurate or out of time, and only its last run counts.
"""

import argparse
import logging
import os
import signal
import statistics
import threading
import time
import warnings
from contextlib import contextmanager, nullcontext

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

import degas_zmq as dz

ACCURACY = 1e-6  # above the optimum, as a share of it
L1 = 1e-3  # beside the mean loss
CORRELATION = 0.5
PERIOD_SECONDS = 0.1  # a slowed worker runs for a tenth of each


def make_data(rows, features, partitions):
    rng = da.random.default_rng(0)
    step = -(-rows // partitions)
    shared = rng.standard_normal((rows, 1), chunks=(step, 1))
    own = rng.standard_normal((rows, features), chunks=(step, features))
    X = CORRELATION**0.5 * shared + (1 - CORRELATION) ** 0.5 * own
    w = np.random.default_rng(0).normal(size=features) * (np.arange(features) % 2) / features**0.5
    y = (rng.random(rows, chunks=step) < 1 / (1 + da.exp(-3 * (X @ w)))).astype(np.float64)
    X, y = X.persist(), y.persist()
    wait([X, y])
    return X, y


def objective(X, y, w):
    u = X @ w
    return float((da.logaddexp(0, u) - y * u).mean().compute()) + L1 * np.abs(w).sum()


def timed_fit(model, X, y, pace):
    with pace():
        start = time.perf_counter()
        model.fit(X, y)
        seconds = time.perf_counter() - start
    return seconds, objective(X, y, np.ravel(model.coef_))


@contextmanager
def slowed(pid):
    ended = threading.Event()

    def throttle():
        while not ended.is_set():
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.9 * PERIOD_SECONDS)
            os.kill(pid, signal.SIGCONT)
            time.sleep(0.1 * PERIOD_SECONDS)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def ours(rows, **options):
    penalty = {"C": 1 / (L1 * rows), "l1_ratio": 1.0, "fit_intercept": False}
    return dz.LogisticRegression(**penalty, workers="dask", **options)


def theirs(rows, solver, iterations):
    from dask_ml.linear_model import LogisticRegression

    exact = {"abstol": 0.0, "reltol": 0.0} if solver == "admm" else {}
    penalty = {"penalty": "l1", "C": 1 / (L1 * rows), "fit_intercept": False}
    limits = {"max_iter": iterations, "tol": 0.0, "solver_kwargs": exact}
    return LogisticRegression(**penalty, solver=solver, **limits)


def compare(X, y, optimum, pace, options):
    runs = [timed_fit(ours(len(y)), X, y, pace) for _ in range(options.repeats)]
    own = statistics.median(seconds for seconds, _ in runs)
    print(f"  degas-zmq: {own:.2f} s, {max(run[1] for run in runs) / optimum - 1:.0e} above")
    for solver in options.solvers:
        iterations = 2
        while True:
            seconds, reached = timed_fit(theirs(len(y), solver, iterations), X, y, pace)
            excess = reached / optimum - 1
            if excess <= ACCURACY or 2 * seconds > options.seconds:
                break
            iterations *= 2
        verdict = "reached" if excess <= ACCURACY else "NOT reached"
        print(
            f"  dask-ml, {solver}: {verdict} in {seconds:.1f} s ({iterations} iterations, "
            f"{excess:.0e} above); ours takes {own / seconds:.3f} of that",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--features", type=int, default=50)
    parser.add_argument("--partitions", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=120, help="for a peer's longest run")
    parser.add_argument("--solvers", nargs="*", default=["proximal_grad", "admm"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=options.workers, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        tiny = make_data(200, 5, 2)
        first, *later = (timed_fit(ours(200), *tiny, nullcontext)[0] for _ in range(6))
        print(f"tiny data: {statistics.median(later):.2f} s; the cluster's first fit {first:.2f} s")
        X, y = make_data(options.rows, options.features, options.partitions)
        _, optimum = timed_fit(ours(options.rows, tol=1e-10), X, y, nullcontext)
        print(f"{options.rows:,} x {options.features}, {options.workers} workers")
        compare(X, y, optimum, nullcontext, options)
        print("with one worker slowed tenfold")
        pid, *_ = client.run(os.getpid).values()
        compare(X, y, optimum, lambda: slowed(pid), options)


if __name__ == "__main__":
    main()
