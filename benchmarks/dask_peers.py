"""degas-zmq beside dask-ml on one Dask cluster: the time of `fit`, to within 1e-6 of the optimum.

Run it with a Python that has both. The data is made on the cluster and persisted there first. There
is no intercept, since dask-ml would penalise it, and its scaling of the features is switched off,
since that would change the penalty. Each of its solvers runs once, with no stopping rule, until a
multiple of our time has passed. Its iterates are recorded on the way and judged afterwards.
"""

import argparse
import logging
import os
import signal
import statistics
import threading
import time
import warnings
from bisect import bisect_left
from contextlib import contextmanager, nullcontext, suppress

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

import degas_zmq as dz

ACCURACY = 1e-6  # above the optimum, as a share of it
L1 = 1e-3  # beside the mean loss
CORRELATION = 0.5
ADMM_RHO = 0.05  # for each row of a partition: about the least curvature of the loss
PACES = ["even", "slowed"]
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


class OutOfTime(Exception):
    pass


@contextmanager
def time_limit(seconds):
    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    with suppress(OutOfTime):
        yield
    signal.setitimer(signal.ITIMER_REAL, 0)


def their_iterates(X, y, solver, seconds, pace):
    """Each with its time. Both solvers make an iterate by the proximal step of their penalty."""
    from dask_glm.regularizers import L1 as Penalty
    from dask_ml.linear_model import LogisticRegression

    iterates = []

    class Recording(Penalty):
        def proximal_operator(self, beta, t):
            w = super().proximal_operator(beta, t)
            iterates.append((time.perf_counter() - start, w))
            return w

    settings = {"normalize": False}
    if solver == "admm":
        settings |= {"abstol": 0.0, "reltol": 0.0, "rho": ADMM_RHO * X.chunksize[0]}
    penalty = {"penalty": Recording(), "C": 1 / (L1 * len(y)), "fit_intercept": False}
    model = LogisticRegression(
        **penalty, solver=solver, max_iter=10**9, tol=0.0, solver_kwargs=settings
    )
    with pace(), time_limit(seconds):
        start = time.perf_counter()
        model.fit(X, y)
    return iterates


def compare(X, y, optimum, pace, options):
    def excess(iterate):
        return objective(X, y, np.asarray(iterate[1])) / optimum - 1

    runs = [timed_fit(ours(len(y)), X, y, pace) for _ in range(options.repeats)]
    own = statistics.median(seconds for seconds, _ in runs)
    worst = max(reached for _, reached in runs) / optimum - 1
    each = ", ".join(f"{seconds:.1f}" for seconds, _ in runs)
    print(f"  degas-zmq: {own:.2f} s ({each}), {worst:.0e} above", flush=True)
    for solver in options.solvers:
        limit = options.multiple * own
        iterates = their_iterates(X, y, solver, limit, pace)
        # The last few may be trials that a line search went on to reject.
        best = min(map(excess, iterates[-3:]), default=np.inf)
        if best <= ACCURACY:
            first = bisect_left(
                iterates, True, hi=len(iterates) - 1, key=lambda i: excess(i) <= ACCURACY
            )
            verdict = f"reached in {iterates[first][0]:.1f} s, at iterate {first + 1}"
        else:
            verdict = f"{best:.0e} above after {limit:.0f} s and {len(iterates)} iterates"
        print(f"  dask-ml, {solver}: {verdict}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--features", type=int, default=50)
    parser.add_argument("--partitions", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--multiple", type=float, default=10.5, help="of our time, for a peer")
    parser.add_argument("--paces", nargs="*", choices=PACES, default=PACES)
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
        _, optimum = timed_fit(ours(options.rows, tol=1e-9), X, y, nullcontext)
        print(f"{options.rows:,} x {options.features}, {options.workers} workers")
        if "even" in options.paces:
            compare(X, y, optimum, nullcontext, options)
        if "slowed" in options.paces:
            print("with one worker slowed tenfold")
            pid, *_ = client.run(os.getpid).values()
            compare(X, y, optimum, lambda: slowed(pid), options)


if __name__ == "__main__":
    main()
