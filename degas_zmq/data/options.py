"""How to read a data file. Each field is a flag and a TOML key; no numerical library is loaded."""

from typing import Annotated, Literal

from msgspec import Struct

from degas_zmq.engine.settings import doc
from degas_zmq.option_types import ColumnName, ColumnOrFile, PathName, Sources, WordList, YesNo

MANY_PARTS = "for many parts, give --data their folder, or a glob in quotes"

Quoting = Literal["double", "backslash", "none"]


class ReadOptions(Struct, kw_only=True, forbid_unknown_fields=True):
    data: Annotated[
        Sources | None,
        doc("FILE", "The samples: a file, a folder of parts, a quoted glob, or builtin:NAME."),
    ] = None
    labels: Annotated[PathName | None, doc("FILE", "A second file that holds the targets.")] = None
    target: Annotated[ColumnName | None, doc("COLUMN", "The column that holds the targets.")] = None
    weights: Annotated[
        ColumnOrFile | None, doc("COLUMN|FILE", "Sample weights: a column, or else a file.")
    ] = None
    offset: Annotated[
        ColumnOrFile | None,
        doc("COLUMN|FILE", "Values added to a·w + b: a column, or else a file."),
    ] = None
    exposure: Annotated[
        ColumnOrFile | None,
        doc("COLUMN|FILE", "Positive values whose logarithm is added to a·w + b."),
    ] = None
    drop: Annotated[WordList | None, doc("COLUMNS", "Columns to leave out.")] = None
    keep: Annotated[WordList | None, doc("COLUMNS", "Use only these columns as features.")] = None
    categorical: Annotated[
        WordList | None, doc("COLUMNS", "Table columns to one-hot encode whatever they hold.")
    ] = None
    missing: Annotated[
        Literal["error", "drop", "fill"] | None,
        doc("RULE", "Missing values in a table: stop (the default), drop the row, or fill in."),
    ] = None
    missing_words: Annotated[
        WordList | None,
        doc("WORDS", "What marks a missing value in a table, in place of NA, NULL and the like."),
    ] = None
    file_format: Annotated[
        str | None, doc("NAME", "The format of the data file, if its content misleads.")
    ] = None
    encoding: Annotated[str | None, doc("NAME", "A text file's encoding, as in cp1252.")] = None
    separator: Annotated[
        str | None, doc("CHARACTER", "What separates fields: a character, tab or space.")
    ] = None
    quoting: Annotated[
        Quoting | None,
        doc("STYLE", "How a quoted cell of text holds a quote; with none, no cell is quoted."),
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, doc("MARK", "The decimal mark of a text table.")
    ] = None
    header: Annotated[YesNo | None, doc("ANSWER", "Whether the first row names the columns.")] = (
        None
    )
    skip_lines: Annotated[int | None, doc("N", "Lines above a text table to pass over.")] = None
    index_base: Annotated[
        int | None, doc("0|1", "The index of the first feature in a LIBSVM file.")
    ] = None
    split: Annotated[
        Literal["train", "test"] | None,
        doc("PART", "The part of an archive to read. Default: train to solve, test to predict."),
    ] = None
    max_features: Annotated[int, doc("N", "Refuse data with more features.")] = 100_000_000
    max_levels: Annotated[int, doc("N", "Refuse a text column with more levels.")] = 10_000
    max_expansion: Annotated[
        float, doc("RATIO", "Past 128 MB, refuse compressed data that expands more than this.")
    ] = 250.0
    max_gigabytes: Annotated[
        float | None,
        doc("GB", "The memory that a node's processes hold together; by default all they may use."),
    ] = None

    @property
    def sources(self) -> list[str]:
        """The files, folders or globs that `data` names."""
        return [self.data] if isinstance(self.data, str) else self.data or []

    @property
    def offset_sources(self) -> dict[str, str]:
        """What `offset` and `exposure` name, if they are given."""
        both = {"offset": self.offset, "exposure": self.exposure}
        return {option: name for option, name in both.items() if name is not None}

    @property
    def side_names(self) -> list[str]:
        """All that may name a file with a value for each row."""
        names = self.labels, self.weights, self.offset, self.exposure
        return [name for name in names if name]

    @property
    def data_name(self) -> str:
        """`data`, for a message."""
        first, *others = self.sources or [""]
        return f"{first} (and {len(others):,} more)" if others else first
