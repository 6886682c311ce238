"""What a format of tables provides. It loads no Arrow, so that a recipe can be decoded without."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Protocol

from msgspec import Struct

from degas_zmq.data.files.source import Span
from degas_zmq.data.options import Quoting

if TYPE_CHECKING:
    from degas_zmq.data.tables.table import Table


class Layout(Struct, frozen=True):
    """Of a text table."""

    separator: str
    first_line: int  # of the data
    width: int
    names: list[str] | None
    quoting: Quoting | None = None  # None if each field shows its own
    keeps_empty: bool = False  # whether a line of only separators is a row, as it is to `predict`


class Dialect(Struct):
    """The guesses about a text table. They are made once, and hold for all parts of a source."""

    file: str  # that they were made on
    layout: Layout
    unused: list[int]  # columns with neither a name nor a value, as spreadsheets leave them
    decimal: str | None  # None if no number has shown it yet
    code_page: str | None


class TableFile(Protocol):
    @property
    def header(self) -> "Table":
        """A table of no rows, whose columns have their types. It may raise `Empty`."""

    @property
    def dialect(self) -> Dialect | None: ...

    @property
    def width_bytes(self) -> int:
        """The memory that a reader takes because of the number of columns."""

    def whole(self, wanted: Collection[int]) -> "Table | None":
        """All rows at once, if that takes little memory."""

    def sample(self, span: Span, wanted: Collection[int]) -> "Table | None":
        """The first rows of `span`, if it has any."""

    def tables(
        self,
        span: Span,
        wanted: Collection[int],
        coded: Collection[int] = (),
        spill: str | None = None,
    ) -> Iterator["Table"]:
        """The rows of `span`, in batches of bounded size.

        Only the columns `wanted` need be read. Those in `coded` are known to be levels. `spill` is
        the folder for a temporary file.
        """

    def is_whole(self, table: "Table") -> bool:
        """Whether one of its `tables` has all rows of the file."""

    def has_rows(self) -> bool: ...

    def count(self, span: Span) -> int:
        """The rows of `span`."""

    def rate(self, row_bytes: float) -> float:
        """The converted bytes for each unit in which the format measures a file."""

    def spans(self, rate: float, size: int) -> list[Span]:
        """Parts that convert to about `size` bytes. `rate` may be that of another file."""
