"""Real clusters of separate processes on loopback, and data cut as users' data is."""

import logging
from contextlib import contextmanager

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

SIZES = (70, 0, 150, 1, 79)
IN_PROCESS = {"processes": False, "protocol": "tcp://"}  # workers that start in no time


@contextmanager
def cluster_of(workers, threads=1, **options):
    options |= {"host": "127.0.0.1", "silence_logs": logging.CRITICAL}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def arrays(rows=300, width=6, classes=0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, width))
    y = X[:, :3] @ [1.0, -2.0, 0.5] + rng.normal(size=rows)
    if classes:
        y = np.array(["no", "yes", "both"], object)[np.digitize(y, [0, 1.5][: classes - 1])]
    return X, y, rng.integers(0, 4, rows).astype(float)


def cut(values, sizes=SIZES, *columns):
    return da.from_array(values, (sizes, *(columns or values.shape[1:])), asarray=False)


def cut_frame(frame, sizes=SIZES, change=lambda part: part):
    """Its partitions' lengths are unknown, and each has an index of its own."""
    ends = np.cumsum(sizes)
    parts = [change(frame.iloc[end - size : end]) for size, end in zip(sizes, ends, strict=True)]
    parts = [dask.delayed(part.reset_index(drop=True)) for part in parts]
    return dd.from_delayed(parts, meta=change(frame).iloc[:0], verify_meta=False)


def people():
    """No partition has all the cities, and `code` looks like numbers in the first."""
    X, y, weights = arrays()
    city = np.repeat(["Rome", "Oslo", "Bern", "Ulm", "Oslo"], 60)
    code = ["1", "2"] * 35 + ["a", "b"] * 115
    frame = pd.DataFrame({"a": X[:, 0], "city": city, "zip": np.arange(300) % 7, "code": code})
    return frame.assign(y=y + (city == "Oslo"), w=weights)
