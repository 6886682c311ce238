"""What the columns of a training table are. It is settled once, and every part is held to it."""

from msgspec import Struct

from degas_zmq.data.names import listing
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables.roles import Roles
from degas_zmq.data.tables.table import Table
from degas_zmq.data.tables.table_file import Dialect
from degas_zmq.errors import InputError


class Form(Struct, kw_only=True):
    file: str  # the first part
    header: list[str]
    dialect: Dialect | None
    features: list[str]
    target: str | None  # None if the targets are in a file of their own
    weights: str | None  # likewise, or if there are none
    offsets: dict[str, str] = {}  # by option, those that are columns
    forced: list[str]  # those that --categorical names
    # Each feature, and the target, is in one of these, with a file that showed it to be so.
    numeric: dict[str, str] = {}
    textual: dict[str, str] = {}

    def roles_in(self, table: Table, options: ReadOptions) -> Roles:
        """Where a part has the columns, which may be in another order."""

        places = {name: k for k, name in enumerate(table.names)}
        columns = *self.features, self.target, self.weights, *self.offsets.values()
        used = [name for name in columns if name is not None]
        if absent := [name for name in used if name not in places]:
            raise InputError(
                f"{table.file} lacks {listing(absent, 5)}, which {self.file} has; its columns are "
                f"{listing(table.names, 5)}; give parts with the same columns, header and separator"
            )
        known = {*self.header, *(table.names[k] for k in table.indexes)}
        if options.keep is None and (extra := [name for name in places if name not in known]):
            raise InputError(
                f"{table.file} has {listing(extra, 5)}, which {self.file} lacks; give parts with "
                "the same columns, or list the features with --keep"
            )
        return Roles(
            [places[name] for name in self.features],
            None if self.target is None else places[self.target],
            None if self.weights is None else places[self.weights],
            {option: places[name] for option, name in self.offsets.items()},
        )
