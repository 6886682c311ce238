"""How to read a data file. Each field is a flag and a TOML key; no numerical library is loaded."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


def _help(title: str, description: str) -> Meta:
    return Meta(title=title, description=description)


class ReadOptions(Struct, kw_only=True, forbid_unknown_fields=True):
    data: Annotated[str | None, _help("FILE", "The samples: a file, or builtin:NAME.")] = None
    labels: Annotated[str | None, _help("FILE", "A second file that holds the targets.")] = None
    target: Annotated[str | None, _help("COLUMN", "The column that holds the targets.")] = None
    weights: Annotated[
        str | None, _help("COLUMN|FILE", "Sample weights: a column, or else a file.")
    ] = None
    drop: Annotated[list[str] | None, _help("COLUMNS", "Columns to leave out.")] = None
    keep: Annotated[list[str] | None, _help("COLUMNS", "Use only these columns as features.")] = (
        None
    )
    categorical: Annotated[
        list[str] | None, _help("COLUMNS", "Table columns to one-hot encode whatever they hold.")
    ] = None
    missing: Annotated[
        Literal["error", "drop", "fill"] | None,
        _help("RULE", "Missing values in a table: stop (the default), drop the row, or fill in."),
    ] = None
    file_format: Annotated[
        str | None, _help("NAME", "The format of the data file, if its content misleads.")
    ] = None
    encoding: Annotated[str | None, _help("NAME", "A text file's encoding, as in cp1252.")] = None
    separator: Annotated[
        str | None, _help("CHARACTER", "What separates fields: a character, tab or space.")
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None, _help("MARK", "The decimal mark of a text table.")
    ] = None
    header: Annotated[
        Literal["yes", "no"] | None, _help("ANSWER", "Whether the first row names the columns.")
    ] = None
    skip_lines: Annotated[int | None, _help("N", "Lines above a text table to pass over.")] = None
    index_base: Annotated[
        int | None, _help("0|1", "The index of the first feature in a LIBSVM file.")
    ] = None
    split: Annotated[
        Literal["train", "test"] | None,
        _help("PART", "The part of an archive: train to fit and test to predict, unless given."),
    ] = None
    max_features: Annotated[int, _help("N", "Refuse data with more features.")] = 100_000_000
    max_levels: Annotated[int, _help("N", "Refuse a text column with more levels.")] = 10_000
    max_expansion: Annotated[
        float, _help("RATIO", "Past 128 MB, refuse compressed data that expands more than this.")
    ] = 250.0
    max_gigabytes: Annotated[
        float | None, _help("GB", "Refuse data that needs more memory; by default all there is.")
    ] = None
