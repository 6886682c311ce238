"""Settles a training table's form from its header and from samples of its rows.

A column is text as soon as one sample has text in it, and numbers if all have numbers. One with
only gaps so far stays open. The survey checks on all rows that a text column is not mostly numbers.
"""

from degas_zmq.data.batch import Outline, Values
from degas_zmq.data.dataset import Column, Schema
from degas_zmq.data.names import quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import arrow, cells, gaps, roles
from degas_zmq.data.tables.form import Form
from degas_zmq.data.tables.table import Table
from degas_zmq.data.tables.table_file import Dialect
from degas_zmq.data.threads import in_parallel
from degas_zmq.data.values.offsets import origins
from degas_zmq.data.values.words import Levels
from degas_zmq.errors import InputError


class FormGuess:
    def __init__(
        self, header: Table, dialect: Dialect | None, options: ReadOptions, role: roles.Roles
    ) -> None:
        self._header = header
        self._options = options
        forced = roles.chosen(header, options.categorical, "--categorical")
        target = None if options.labels else role.target
        self._target_name = None if role.target is None else header.names[role.target]
        self.form = Form(
            file=header.file,
            header=header.names,
            dialect=dialect,
            features=[header.names[k] for k in role.features],
            target=None if target is None else header.names[target],
            weights=None if role.weights is None else header.names[role.weights],
            offsets={option: header.names[k] for option, k in role.offsets.items()},
            forced=[header.names[k] for k in sorted(forced)],
            textual={header.names[k]: header.file for k in forced & {*role.features, target}},
        )
        self._names = [*self.form.features, *([] if target is None else [header.names[target]])]
        self._strays: dict[str, str] = {}
        self._coded: dict[str, str] = {}  # what a column of numbers was saved from
        # For a column of gaps so far: None if some are words that could be levels, else its error.
        self._voids: dict[str, InputError | None] = {}

    def undecided(self) -> list[str]:
        form = self.form
        return [
            name for name in self._names if name not in form.numeric and name not in form.textual
        ]

    def worth_a_look(self, header: Table) -> list[int]:
        """The columns of a part whose rows could change the form. Typed numbers cannot."""
        places = {name: k for k, name in enumerate(header.names)}
        return [
            places[name]
            for name in self._names
            if name not in self.form.textual
            and not (
                name in self.form.numeric and arrow.is_numeric(header.columns[places[name]].type)
            )
        ]

    def look(self, table: Table, columns: list[int]) -> dict[int, Values]:
        """Learns from `columns`, and returns them as they were read."""

        def examine(k: int) -> cells.Finding:
            return cells.examine(table, k, table.names[k] == self.form.target)

        cells.parse_together(table, columns)
        values = {}
        for k, found in zip(columns, in_parallel(examine, columns, table.threads), strict=True):
            name = table.names[k]
            values[k] = found.values
            if not found.is_void:
                self._settle(table, k, found)
            elif isinstance(found.values, Levels):
                self._voids[name] = None
            elif name not in self._voids and table.weighed(found.values).size:
                self._voids[name] = gaps.error(table, k, found.values, whole_column=True)
        return values

    def outline(self, name: str, *, single_file: bool, complete: bool = True) -> Outline:
        """Close the form. If it is `complete`, all rows of the undecided columns were looked at."""
        form, header = self.form, self._header
        for column in self.undecided():
            error = self._voids.get(column)
            if error and complete:
                raise error
            has_words = column in self._voids and not error
            (form.textual if has_words else form.numeric)[column] = form.file
        used = *form.features, form.target, form.weights, *form.offsets.values()
        unused_index = header.saved_index.difference(used)  # no file without a header has it
        schema = Schema(
            width=0,
            target=self._target_name,
            text_targets=form.target in form.textual,
            columns=[Column(n, [] if n in form.textual else None) for n in form.features],
            header=[name for name in header.names if name not in unused_index],
            named=header.named,
            decimal=(form.dialect and form.dialect.decimal) or "point",
            missing=self._options.missing,
            has_nulls=header.has_nulls,
            offsets=origins(self._options, form.offsets),
        )
        notes = list(header.notes)
        if schema.decimal == "comma" and self._options.decimal is None:
            notes.append("the decimal mark is the comma; --decimal says otherwise")
        cautions = [
            f"{quoted(column)} was saved from {kind}, and is used as numbers; "
            "--categorical would one-hot encode it"
            for column, kind in self._coded.items()
            if column in form.numeric and column != form.target
        ]
        return Outline(
            name=name,
            options=self._options,
            schema=schema,
            notes=notes,
            cautions=cautions,
            single_file=single_file,
            forced=form.forced,
            strays=self._strays,
        )

    def _settle(self, table: Table, column: int, found: cells.Finding) -> None:
        form, name = self.form, table.names[column]
        if not isinstance(found.values, Levels):
            form.numeric.setdefault(name, table.file)
            if column in table.coded:
                self._coded[name] = table.coded[column]
            elif cells.looks_like_codes(table, column):
                self._coded[name] = "strings of digits"
            return
        other = form.numeric.pop(name, table.file)
        form.textual[name] = table.file
        if found.stray is None or (table.whole and not found.mostly_numbers):
            return
        remedy = cells.stray_remedy(name == form.target)
        remedy += f" ({quoted(name)} holds mostly numbers)"
        error = cells.not_a_number(table, column, found.stray, remedy, other)
        if table.whole:
            raise error
        self._strays[name] = str(error)
