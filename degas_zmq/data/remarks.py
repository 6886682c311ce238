"""The notes of a prediction, gathered over its batches in bounded memory."""

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Tally
from degas_zmq.data.names import counted, listing, quoted

_MOST_KEPT = 100_000  # distinct words of one column; past it a note's count is a lower bound
_SHOWN_PAIRS = 3


class UnknownWords:
    """Levels or labels that training did not have as they are written here."""

    def __init__(self) -> None:
        self.unseen: set[str] = set()
        self.unseen_rows = 0
        self._respelled: dict[str, str] = {}

    def add(self, written: str, known: str | None, rows: int) -> None:
        """`known` is what it was read as, if anything."""
        if known is None:
            self.unseen_rows += rows
            if len(self.unseen) < _MOST_KEPT:
                self.unseen.add(written)
        elif known != written and len(self._respelled) < _MOST_KEPT:
            self._respelled[written] = known

    def respelled(self) -> str:
        pairs = sorted(self._respelled.items())
        shown = ", ".join(f"{quoted(a)} as {quoted(b)}" for a, b in pairs[:_SHOWN_PAIRS])
        more = len(pairs) - _SHOWN_PAIRS
        return f"{shown} and {more:,} more" if more > 0 else shown


def feature_as_offset(option: str, name: str) -> str:
    return (
        f"--{option} names the column {quoted(name)}, which is a feature of the model; a number "
        "there is a position. To predict for an exposure of 1 and no offset, give --per-unit"
    )


class Remarks:
    def __init__(self) -> None:
        self.tally = Tally()
        self.levels: dict[str, UnknownWords] = {}  # by column
        self.lacking_targets = 0  # rows
        self.warnings: list[str] = []
        self._notes: dict[str, None] = {}
        self._widths: tuple[int, int] | None = None  # of sparse data, and of the model
        self._unseen_features: NDArray[np.int32] = np.zeros(0, np.int32)
        self._unseen_values = 0

    def note(self, *notes: str) -> None:
        """Each is shown once."""
        self._notes.update(dict.fromkeys(notes))

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def add_sparse(self, width: int, trained_width: int, unseen: NDArray[np.int32]) -> None:
        self._widths = max(width, self._widths[0] if self._widths else 0), trained_width
        if len(unseen):
            self._unseen_features = np.union1d(self._unseen_features, unseen)
            self._unseen_values += len(unseen)

    def notes(self) -> list[str]:
        notes = list(dict.fromkeys([*self._notes, *self.tally.described()]))
        if self._unseen_values:
            notes.append(
                f"ignored {counted(len(self._unseen_features), 'feature')} unseen in training "
                f"({counted(self._unseen_values, 'value')})"
            )
        elif self._widths and self._widths[0] < self._widths[1]:
            notes.append("the file has {:,} of {:,} features; the rest are 0".format(*self._widths))
        for name, found in self.levels.items():
            if pairs := found.respelled():
                notes.append(f"{quoted(name)} is spelled otherwise than in training: read {pairs}")
            if found.unseen:
                notes.append(
                    f"{quoted(name)} has levels unseen in training, which add nothing, in "
                    f"{counted(found.unseen_rows, 'row')}: {listing(sorted(found.unseen), 5)}"
                )
        if self.lacking_targets:
            rows = counted(self.lacking_targets, "row")
            notes.append(f"the score leaves out {rows} with no target")
        return notes
