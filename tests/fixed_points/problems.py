"""Operators and rules for runs over real transports. The command imports this file by its path."""

import hashlib
import os
from pathlib import Path

import numpy as np

import degas_zmq as dz

BLOCKS = 8
LARGE = 80_003  # blocks of unequal length, long enough to be mapped from shared memory


def named(name):
    return f"{Path(__file__)}:{name}"


def digest(x):
    return hashlib.blake2b(x.tobytes(), digest_size=8).hexdigest()


def note(folder, text):
    """Add a line to this process's file."""
    if folder:
        with Path(folder, f"{os.getpid()}.log").open("a") as file:
            file.write(f"{text}\n")


def notes(folder):
    """Return each process's lines, by its id."""
    return {int(log.stem): log.read_text().split() for log in Path(folder).glob("*.log")}


class Reversal(dz.Operator):
    """T(x) = factor·(x reversed) + b. It notes every x that it sees in the folder `log`."""

    def __init__(self, size=LARGE, factor=0.8, log=""):
        super().__init__(np.zeros(size), BLOCKS)
        self.factor, self.log = factor, str(log)
        self.b = np.random.default_rng(0).random(size)

    def apply(self, i, x):
        note(self.log, self.log and digest(x))
        return self.block(i, x)

    def block(self, i, x):
        return self.factor * x[::-1][self.blocks[i]] + self.b[self.blocks[i]]

    def exact(self):
        return (self.b + self.factor * self.b[::-1]) / (1 - self.factor**2)

    def check(self, x):
        np.testing.assert_allclose(x, self.exact(), atol=1e-3)


class Sites(Reversal, dz.ShardedOperator, dz.Certified):
    """The same, where a block's b is loaded, and the gap bounds the error in the max-norm.

    It notes every block that it loads. The method that `fails` raises once x has left x0.
    """

    def __init__(self, size=LARGE, factor=0.8, log="", fails=""):
        super().__init__(size, factor)
        self.loads, self.fails = str(log), fails

    def load(self, i):
        note(self.loads, i)
        self.check_health("load", i == 5)
        return self.b[self.blocks[i]].copy()

    def apply(self, i, b, x):
        return self.factor * x[::-1][self.blocks[i]] + b

    def measure(self, i, b, x):
        self.check_health("measure", i == 5 and x.any())
        return np.eye(BLOCKS)[i] * np.abs(self.apply(i, b, x) - x[self.blocks[i]]).max()

    def judge(self, x, total):
        self.check_health("judge", x.any())
        return {"gap": total.max() / (1 - self.factor), "objective": x.sum(), "largest": x.max()}

    def check_health(self, method, is_due):
        if is_due and method == (self.fails or os.environ.get("FAILING")):
            raise KeyError(f"no {method} today")


class Mean(dz.Operator):
    """x_i ← (c_i + mean x)/2, by a running summary, whose rounding follows the updates' order."""

    def __init__(self, size=3_000):
        super().__init__(np.zeros(BLOCKS * size), BLOCKS)
        self.c = np.random.default_rng(0).normal(size=(BLOCKS, size))

    def summarize(self, x):
        return x.reshape(self.c.shape).mean(axis=0)

    def update_summary(self, summary, i, change):
        summary += change / BLOCKS

    def read(self, x, summary, i):
        return summary, x[self.blocks[i]]

    def apply(self, i, mean, own):
        return (self.c[i] + mean) / 4 + own / 2

    def check(self, x):
        np.testing.assert_allclose(x, ((self.c + self.c.mean(axis=0)) / 2).ravel(), atol=1e-4)


class Damped(dz.Rule):
    """A step that is the shorter, the older the result is."""

    def update(self, current, stale, computed, delay):
        if os.environ.get("FAILING") == "update" and current.any():
            raise KeyError("no update today")
        return current + (computed - stale) / (1 + delay / 4)
