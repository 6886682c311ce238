"""A table as its file has it, before any column is given a meaning."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from degas_zmq.data.names import quoted
from degas_zmq.errors import InputError

Cells = Any  # a pyarrow.ChunkedArray; Arrow ships no types

# What R and pandas call the row names that they write.
_INDEX_NAME = re.compile(r"|#|row[._]?names|Unnamed: 0|\.\.\.1|__index_level_\d+__")


def tidy(text: str) -> str:
    """One spelling for text that looks the same."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip(" \t\r\n\u200b\ufeff")


@dataclass
class Table:
    file: str
    names: list[str]
    columns: list[Cells]
    where: Callable[[int], str]  # a row's place in the file; it may be slow
    named: bool = True
    decimal: str = "point"
    notes: list[str] = field(default_factory=list)
    indexes: list[int] = field(init=False)  # the columns that only name the rows

    def __post_init__(self) -> None:
        if not self.columns or len(self.columns[0]) == 0:
            raise InputError(f"{self.file} has no rows of data; give at least one sample")
        names = [tidy(name) for name in self.names]
        self.indexes = [
            k for k, name in enumerate(names) if _INDEX_NAME.fullmatch(name) and (name or k == 0)
        ]
        unique: dict[str, None] = {}
        for k, written in enumerate(names):
            name = written or f"column {k}"
            while name in unique:
                name = f"{name}.{k}"
            if written and name != written:
                self.notes.append(f"a second column {quoted(written)} is called {quoted(name)}")
            unique[name] = None
        self.names = list(unique)

    @property
    def rows(self) -> int:
        return len(self.columns[0])

    def fault(self, column: int, row: int, message: str) -> InputError:
        place = f"{self.where(row)}, column {quoted(self.names[column])}"
        return InputError(f"{self.file}, {place}: {message}")
