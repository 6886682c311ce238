"""Reading what an operator's run has left."""

import csv

import numpy as np

from tests.fixed_points.problems import named


def operator(name, **params):
    """Return the flags for an operator of `problems.py`."""
    return ["--operator", named(name), *(f"--param={key}={value}" for key, value in params.items())]


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def x_of(run):
    with np.load(run / "model.npz") as model:
        return model["x"]


def updates_of(run):
    """Return the block and the delay of each update, in the order in which they came."""
    spans = table(run / "timeline.csv")
    return [(int(span["block"]), int(span["delay"])) for span in spans if int(span["delay"]) >= 0]


def contents(run):
    return {file.name: file.read_bytes() for file in run.iterdir() if file.name != "connect.json"}
