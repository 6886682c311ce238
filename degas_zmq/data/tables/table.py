"""A table as its file has it, before any column is given a meaning."""

import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.names import find, quoted, require
from degas_zmq.data.tables.spelling import MISSING_TEXT
from degas_zmq.errors import InputError

Cells = Any  # a pyarrow.Array or ChunkedArray; Arrow ships no types

# What R, pandas and Dask call the row names that they write.
_INDEX_NAME = re.compile(
    r"#|row[._ ]?names|Unnamed: 0(\.\d+)*|\.\.\.1|__index_level_\d+__|__null_dask_index__",
    re.IGNORECASE,
)
_SAVED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def tidy(text: str) -> str:
    """One spelling for text that looks the same."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip(" \t\r\n\u200b\ufeff")


@dataclass
class Table:
    """Consecutive rows of a file. With none, it is the file's header."""

    file: str
    names: list[str]  # distinct
    named: bool = True  # False if they are only positions
    indexes: list[int] = field(default_factory=list)  # the columns that only name the rows
    saved_index: frozenset[str] = frozenset()  # those that were no columns of the saved frame
    coded: dict[int, str] = field(default_factory=dict)  # what a column of numbers was saved from
    has_nulls: bool = False  # whether the format has a mark of its own for a gap
    notes: list[str] = field(default_factory=list)
    rows: int = 0
    columns: list[Cells] = field(default_factory=list)  # None for one that was not asked for
    where: Callable[[int], str] = str  # a row's place in the file; it may be slow
    whole: bool = False  # whether these are all the rows of the source
    decimal: str = "point"
    shows_decimal: bool = False  # whether these rows had to settle that, and did
    missing_words: frozenset[str] = frozenset(MISSING_TEXT)
    allows_infinity: bool = False
    has_weight: NDArray[np.bool_] | None = None  # (rows,); None if every row has some
    empty: NDArray[np.bool_] | None = None  # (rows,): the lines of text that are only separators
    warnings: list[str] = field(default_factory=list)  # signs that these rows were misread
    keeps_rows: bool = False  # whether no row may be dropped, as the caller has a target for each
    parsed: dict[int, NDArray[np.float64]] | None = None  # as in `cells.parse_together`
    threads: int = 1  # that may read its columns side by side

    @classmethod
    def headed(cls, file: str, written: list[str], indexes: Collection[int] = ()) -> "Table":
        """The header with the names `written`. `indexes` were a saved frame's index."""
        names, notes = [tidy(name) for name in written], []
        unnamed = next((k for k, name in enumerate(names) if name), 1)  # an index's levels lead
        by_name = (k for k, name in enumerate(names) if _INDEX_NAME.fullmatch(name))
        unique: dict[str, None] = {}
        for k, given in enumerate(names):
            name = given or f"column {k}"
            while name in unique:
                name = f"{name}.{k}"
            if given and name != given:
                notes.append(f"a second column {quoted(given)} is called {quoted(name)}")
            unique[name] = None
        every_index = sorted({*indexes, *range(unnamed), *by_name})
        names = list(unique)
        saved = [names[k] for k in every_index if k in indexes or _SAVED_INDEX.fullmatch(names[k])]
        return cls(file, names, indexes=every_index, saved_index=frozenset(saved), notes=notes)

    def find(self, word: str) -> int | None:
        """Return the column that a name or a position means. A saved index has no position."""
        return find(word, self.names, self.saved_index)

    def require(self, word: str, flag: str) -> int:
        return require(word, self.names, flag, self.file, self.saved_index)

    def weighed(self, per_row: NDArray[Any]) -> NDArray[Any]:
        """`per_row` without the rows of weight 0, which have no say in what a column is."""
        return per_row if self.has_weight is None else per_row[self.has_weight]

    def where_weighed(self, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """`marked`, with the rows of weight 0 unmarked."""
        return marked if self.has_weight is None else marked & self.has_weight

    def fault(self, column: int, row: int, message: str) -> InputError:
        place = f"{self.where(row)}, column {quoted(self.names[column])}"
        return InputError(f"{self.file}, {place}: {message}")
