"""Models of the delay τ(k): how many updates old the iterate behind update k is."""

import csv
from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError

Integers = NDArray[np.int64]
FORMAT = 1  # of a run's delays.csv
COLUMNS = ("delay", "count", "format")
MAX_DELAY = 10_000_000  # a distribution has a number for each delay, so this bounds its memory

# The weight of each delay i = 0, …, τ̄. The first three are the paper's.
SHAPES: dict[str, Callable[[Vector], Vector]] = {
    "small": lambda i: (i.size - i) ** 2,
    "uniform": np.ones_like,
    "large": lambda i: (i + 1) ** 2,
    "constant": lambda i: (i == i[-1]).astype(float),
}
FORMS = "small:N, uniform:N, large:N, constant:N, growing:ETA,BETA,GAMMA or a run's folder"


class Distribution(Struct, frozen=True, eq=False):
    """Independent delays with Pr(τ = i) = probabilities[i] (Assumption 3)."""

    probabilities: Vector

    @property
    def max_delay(self) -> int:
        return self.probabilities.size - 1

    @property
    def mean_delay(self) -> float:
        return float(self.probabilities @ np.arange(self.probabilities.size))

    def largest(self, updates: int) -> int:
        """The bound on the delays of a run of this length."""
        return self.max_delay

    def draw(self, rng: np.random.Generator, updates: int, runs: int) -> Integers:
        """τ(k) with shape (updates, runs). No delay reaches back before the start."""
        drawn = rng.choice(self.probabilities.size, (updates, runs), p=self.probabilities)
        return np.minimum(drawn, np.arange(updates)[:, None])


class Growing(Struct, frozen=True):
    """τ(k) = ⌊η·k^β + γ⌋: the longest delays that Assumption 5 allows."""

    eta: float
    beta: float
    gamma: float

    def __post_init__(self) -> None:
        if not (0 < self.eta < 1 and 0 < self.beta <= 1 and 1 <= self.gamma < np.inf):
            raise InputError("growing delays need 0 < ETA < 1, 0 < BETA ≤ 1 and GAMMA ≥ 1")

    def schedule(self, updates: int) -> Integers:
        """τ(0), …, τ(updates − 1). No delay reaches back before the start."""
        k = np.arange(updates)
        return np.minimum(self.eta * k**self.beta + self.gamma, k).astype(np.int64)

    def largest(self, updates: int) -> int:
        return int(self.schedule(updates).max(initial=0))

    def draw(self, rng: np.random.Generator, updates: int, runs: int) -> Integers:
        return np.broadcast_to(self.schedule(updates)[:, None], (updates, runs))


Delays = Distribution | Growing


def named(shape: str, max_delay: int) -> Distribution:
    """The distribution of one of SHAPES on the delays 0, …, `max_delay`."""
    if not 0 <= max_delay <= MAX_DELAY:
        raise InputError(f"the delay bound is {max_delay}; give one from 0 to {MAX_DELAY}")
    weights = SHAPES[shape](np.arange(max_delay + 1.0))
    return Distribution(weights / weights.sum())


def measured(run: Path) -> Distribution:
    """The delays that a finished run met, from its folder or its delays.csv."""
    path = run / "delays.csv" if run.is_dir() else run
    try:
        with path.open(newline="", encoding="utf-8") as file:
            rows = [[int(row[name]) for name in COLUMNS] for row in csv.DictReader(file)]
        delays, counts, formats = np.array(rows, dtype=np.int64).reshape(-1, len(COLUMNS)).T
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give the folder of a finished run") from None
    except (KeyError, TypeError, ValueError, OverflowError, csv.Error):
        raise InputError(
            f"{path} is not a table of delays; it needs whole numbers under delay,count,format"
        ) from None
    if (formats != FORMAT).any():
        raise InputError(f"{path} is not in format {FORMAT}; use the version that wrote it")
    if (counts < 0).any() or (delays < 0).any() or (delays > MAX_DELAY).any():
        raise InputError(f"{path} holds a delay or a count out of range; give an unedited file")
    if not counts.any():
        raise InputError(
            f"{path} counts no updates; give a run that made some, as --method bcd does"
        )
    weights = np.bincount(delays[counts > 0], weights=counts[counts > 0])
    return Distribution(weights / weights.sum())


def parse(text: str) -> Delays:
    """A model from the way in which the command line writes it."""
    name, colon, numbers = text.partition(":")
    if colon and name in SHAPES:
        if not numbers.isdecimal():
            raise InputError(f"{text} has no delay bound; write it as {name}:20")
        return named(name, int(numbers))
    if colon and name == "growing":
        try:
            eta, beta, gamma = map(float, numbers.split(","))
        except ValueError:
            raise InputError(f"{text} needs three numbers; write it as growing:0.5,0.5,1") from None
        return Growing(eta, beta, gamma)
    if not Path(text).exists():
        raise InputError(f"{text!r} is neither a delay model nor a run; give {FORMS}")
    return measured(Path(text))
