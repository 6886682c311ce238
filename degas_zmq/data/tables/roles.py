"""Which of a table's columns are the features, the targets, the weights and the offsets."""

from pathlib import Path

from msgspec import Struct

from degas_zmq.data.dataset import Schema
from degas_zmq.data.names import counted, listing, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables.table import Table, tidy
from degas_zmq.errors import InputError

_TARGET_NAMES = ("y", "target", "label", "class")


class Roles(Struct, frozen=True):
    features: list[int]
    target: int | None
    weights: int | None
    offsets: dict[str, int] = {}  # by option

    @property
    def used(self) -> list[int]:
        """Each column once, though one may be both the weights and the exposure."""
        columns = *self.features, self.target, self.weights, *self.offsets.values()
        return [k for k in dict.fromkeys(columns) if k is not None]


def chosen(table: Table, words: list[str] | None, flag: str) -> set[int]:
    return {table.require(word, flag) for word in words or []}


def for_training(table: Table, options: ReadOptions) -> Roles:
    dropped = chosen(table, options.drop, "--drop")
    target, weights = _given(table, options)
    if target is None and not options.labels:
        target = guess_target(table, dropped)
    offsets = _offsets(table, options)
    others = {target, weights, *offsets.values()}
    by_option = {"target": target, "weights": weights, **offsets}
    for option, k in by_option.items():
        word = getattr(options, option)
        if k is not None and k in table.indexes and word and word != table.names[k]:
            table.notes.append(
                f"--{option} {word} is {quoted(table.names[k])}, which seems to hold row names; "
                "positions count it too"
            )
    if options.keep is not None:
        wanted = chosen(table, options.keep, "--keep")
        for option, k in by_option.items():
            if k in wanted:
                table.notes.append(
                    f"{quoted(table.names[k])} is no feature, though --keep names it, since it is "
                    f"the --{option}; give a copy of the column to use it as both"
                )
    else:
        wanted = set(range(len(table.names)))
        encoded = chosen(table, options.categorical, "--categorical")
        for index in sorted(set(table.indexes) - dropped - encoded - others):
            wanted.remove(index)
            table.notes.append(
                f"left out {quoted(table.names[index])} as row names; --keep lists the features"
            )
    features = sorted(wanted - dropped - others)
    if not features:
        raise InputError(
            f"{table.file} has no column left as a feature among {listing(table.names)}; "
            "check --separator, --drop and --keep"
        )
    return Roles(features, target, weights, offsets)


def for_prediction(table: Table, options: ReadOptions, schema: Schema, wanted: list[str]) -> Roles:
    """Finds the training file's columns `wanted`: by name if both files have names."""
    target, weights = _given(table, options)
    if table.named and schema.named:
        header = table.names
    else:
        header = _by_position(table, schema, wanted)
        table.notes.append("columns are matched by position, as one of the files has no header")
    sought = [*wanted, schema.target or "", *schema.offsets.values()]
    places = _places(sought, header, set(schema.header or wanted))
    if absent := [name for name in wanted if places[name] < 0]:
        raise InputError(
            f"{table.file} lacks {listing(absent)}, which the model was trained on; "
            "add or rename the columns"
        )
    if target is None and not options.labels and schema.target and places[schema.target] >= 0:
        target = places[schema.target]
    trained = {
        option: places[name]
        for option, name in schema.offsets.items()
        if name and places[name] >= 0 and option not in options.offset_sources
    }
    offsets = trained | _offsets(table, options)
    return Roles([places[name] for name in wanted], target, weights, offsets)


def for_matrix_model(table: Table, options: ReadOptions, schema: Schema) -> Roles:
    """The model's columns have no names, so the table's are taken in their order."""
    target, weights = _given(table, options)
    unwanted = {*table.indexes, *chosen(table, options.drop, "--drop"), target, weights}
    offsets = _offsets(table, options)
    unwanted |= set(offsets.values())
    features = [k for k in range(len(table.names)) if k not in unwanted]
    if len(features) == schema.stored_width:
        features = [k for place, k in enumerate(features) if place not in schema.removed]
    if len(features) != schema.width:
        raise InputError(
            f"{table.file} has {counted(len(features), 'column')} and the model was trained on "
            f"{schema.width:,}; name any others in --target or --drop"
        )
    table.notes.append("columns are matched by position, as the model has no names for them")
    return Roles(features, target, weights, offsets)


def _places(wanted: list[str], header: list[str], trained: set[str]) -> dict[str, int]:
    """Where each name is in `header`, or -1. Case is ignored unless it tells columns apart."""
    exact = {name: k for k, name in enumerate(header)}
    folded: dict[str, int] = {}
    for name, k in exact.items():
        if name not in trained:
            folded[name.casefold()] = -1 if name.casefold() in folded else k
    return {
        name: exact.get(name, exact.get(tidy(name), folded.get(name.casefold(), -1)))
        for name in wanted
    }


def _given(table: Table, options: ReadOptions) -> tuple[int | None, int | None]:
    target = weights = None
    if options.target is not None and options.labels:
        # It names a column of the labels file. A copy here must not become a feature.
        target = table.names.index(options.target) if options.target in table.names else None
    elif options.target is not None:
        target = table.require(options.target, "--target")
    if options.weights is not None:
        weights = _column_unless_file(table, options.weights, "--weights")
    return target, weights


def _offsets(table: Table, options: ReadOptions) -> dict[str, int]:
    given = options.offset_sources.items()
    places = {option: _column_unless_file(table, word, f"--{option}") for option, word in given}
    return {option: k for option, k in places.items() if k is not None}


def _column_unless_file(table: Table, word: str, flag: str) -> int | None:
    if table.find(word) is None and Path(word).expanduser().exists():
        return None
    return table.require(word, flag)


def guess_target(table: Table, dropped: set[int]) -> int:
    usual = [
        k
        for k, name in enumerate(table.names)
        if name.lower() in _TARGET_NAMES and k not in dropped
    ]
    if len(usual) != 1:
        raise InputError(
            f"{table.file} does not say which column holds the targets; give --target "
            f"one of {listing(table.names)} (-1 is the last), or a file with --labels"
        )
    table.notes.append(f"the targets are {quoted(table.names[usual[0]])}; --target names another")
    return usual[0]


def _by_position(table: Table, schema: Schema, wanted: list[str]) -> list[str]:
    """Names for the table's columns: the training file's, less the target or all but `wanted`."""
    header = schema.header or wanted
    every = list(range(len(table.names)))
    own = [k for k in every if k not in table.indexes]
    # Leading row names may have been a column in training too. Parquet's come last, and were not.
    choices = [own] if every[-1] in table.indexes and table.has_nulls else [own, every]
    for layout in header, [name for name in header if name != schema.target], wanted:
        for places in choices:
            if len(layout) == len(places):
                named = dict(zip(places, layout, strict=True))
                return [named.get(k, "(row names)") for k in every]
    raise InputError(
        f"{table.file} has {counted(len(table.names), 'column')}; give the {len(header):,} of the "
        f"training file, or only the {len(wanted):,} that the model uses"
    )
