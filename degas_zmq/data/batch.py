"""What the readers hand on: an outline of the source, and its rows a batch at a time."""

from typing import Any, Protocol

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from degas_zmq.data.dataset import Matrix, Schema, row_range
from degas_zmq.data.names import counted, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.values.offsets import Fault, Given
from degas_zmq.data.values.words import Levels, Words
from degas_zmq.errors import InputError

Values = NDArray[Any] | Levels  # a column; a missing number is NaN


def as_values(labels: Values) -> Values:
    """Strings as levels, and numbers as they are."""
    if isinstance(labels, Levels) or labels.dtype.kind != "U":
        return labels
    names, codes = np.unique(labels, return_inverse=True)
    return Levels(Words.of(names.tolist()), codes)


class Sides(Protocol):
    """Values for the rows of a table that are not among its columns. `first` counts its rows."""

    @property
    def notes(self) -> list[str]: ...

    def labels(self, first: int, count: int) -> Values | None: ...

    def weights(self, first: int, count: int) -> NDArray[np.float64] | None: ...

    def offsets(self, first: int, count: int) -> Given: ...

    def fault(self, first: int, otherwise: Fault) -> Fault: ...


class Outline(Struct, kw_only=True):
    """What is known of a source before its rows are read. The survey completes it."""

    name: str
    options: ReadOptions
    schema: Schema  # a text column's `levels` are empty
    feature_names: list[str] | None = None  # of a matrix
    notes: list[str] = []
    cautions: list[str] = []  # notes on what is likely a mistake, which Python gives as warnings
    single_file: bool = True
    open_ended: bool = False  # LIBSVM: rows to come may widen it, or show that it counts from 0
    forced: list[str] = []  # the columns named in --categorical
    strays: dict[str, str] = {}  # a text column's error, should it prove to be mostly numbers
    surveyed: bool = True  # False for a caller's arrays, which need no labels and no digests
    digested: bool = False  # whether they get digests all the same, to tell them from others
    classes: list[str] | None = None  # a caller's labels, in its order; numbers are places in it


class Tally(Struct):
    """What happened to the rows of a table. Tallies of batches add up to that of the source."""

    filled: int = 0  # cells
    dropped: int = 0  # rows
    gap_words: dict[str, str] = {}  # by column: a word that was taken for a missing value
    decimals: dict[str, str] = {}  # a decimal mark that was not known in advance, and its file
    notes: list[str] = []
    warnings: list[str] = []  # only the first is kept, as a fault of a file may be in every batch
    types: dict[str, list[str]] = {}  # by column of --categorical: those that it had, sorted

    def add(self, other: "Tally") -> None:
        self.filled += other.filled
        self.dropped += other.dropped
        for column, word in other.gap_words.items():
            self.gap_words[column] = min(word, self.gap_words.get(column, word))
        self.decimals = other.decimals | self.decimals
        if len(self.decimals) > 1:
            raise InputError(
                f"{self.decimals['comma']} has the decimal comma, and {self.decimals['point']} "
                "the point; use one mark throughout, or give --decimal"
            )
        self.notes += [note for note in other.notes if note not in self.notes]
        self.warnings = self.warnings or other.warnings[:1]
        for column, types in other.types.items():
            self.types[column] = sorted({*types, *self.types.get(column, [])})

    def described(self) -> list[str]:
        notes = list(self.notes)
        if "comma" in self.decimals:
            notes.append("the decimal mark is the comma; --decimal says otherwise")
        notes += [
            f"{quoted(word)} in {quoted(column)} is taken for a missing value; "
            "--missing-words says which words are"
            for column, word in sorted(self.gap_words.items())
        ]
        if self.filled:
            notes.append(f"filled in {counted(self.filled, 'missing value')}")
        if self.dropped:
            notes.append(f"dropped {counted(self.dropped, 'row')} with missing values")
        return notes


class Batch(Struct, frozen=True, eq=False):
    """Consecutive rows of training data, less those that --missing dropped."""

    features: Matrix | list[Values]  # a table has one entry for each column of its schema
    targets: Values  # numbers are (rows,), or (targets, rows) from a caller's arrays
    weights: NDArray[np.float64] | None = None
    tally: Tally = field(default_factory=Tally)
    offsets: NDArray[np.float64] | None = None

    @property
    def rows(self) -> int:
        return len(self.targets) if isinstance(self.targets, Levels) else self.targets.shape[-1]

    def row_range(self, start: int, stop: int) -> "Batch":
        rows = slice(start, stop)
        targets = (
            self.targets[rows] if isinstance(self.targets, Levels) else self.targets[..., rows]
        )
        weights = None if self.weights is None else self.weights[rows]
        offsets = None if self.offsets is None else self.offsets[rows]
        if isinstance(self.features, list):
            return Batch(
                [column[rows] for column in self.features], targets, weights, offsets=offsets
            )
        return Batch(row_range(self.features, start, stop), targets, weights, offsets=offsets)
