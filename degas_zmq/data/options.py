"""How to read a data file. Each field is a flag and a TOML key; no numerical library is loaded."""

from typing import Annotated

from msgspec import Meta, Struct


class ReadOptions(Struct, kw_only=True, forbid_unknown_fields=True):
    data: Annotated[
        str | None, Meta(title="FILE", description="The samples: a file, or builtin:NAME.")
    ] = None
    labels: Annotated[
        str | None, Meta(title="FILE", description="A second file that holds the targets.")
    ] = None
    target: Annotated[
        str | None, Meta(title="COLUMN", description="The column that holds the targets.")
    ] = None
