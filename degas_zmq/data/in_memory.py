"""Training data that a caller has in Python, read to an outline and one batch.

A frame is typed and encoded by the code that reads table files. A matrix is not copied.
"""

from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data import encode
from degas_zmq.data.batch import Batch, Outline, Sides, Values
from degas_zmq.data.dataset import Column, Matrix, Schema
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.side_files import SideFiles, side_options
from degas_zmq.data.tables import frames, roles
from degas_zmq.data.tables.guess import FormGuess
from degas_zmq.data.tables.roles import Roles
from degas_zmq.data.values.offsets import Fault, Given
from degas_zmq.errors import InputError

Vector = NDArray[np.float64]


class Vectors(Struct, frozen=True):
    """What an estimator was given beside `X`, checked. As `Sides`, it serves all rows at once."""

    y: Values  # numbers are (targets, rows)
    sample_weight: Vector | None = None
    offset: Vector | None = None
    notes: list[str] = []

    def labels(self, first: int, count: int) -> Values:
        return self.y

    def weights(self, first: int, count: int) -> Vector | None:
        return self.sample_weight

    def offsets(self, first: int, count: int) -> Given:
        return {} if self.offset is None else {"offset": self.offset}

    def fault(self, first: int, otherwise: Fault) -> Fault:
        return otherwise


def read_frame(
    frame: Any,
    options: ReadOptions,
    given: Vectors | None = None,
    *,
    name: str = "X",
    names: list[str] | None = None,
    whole: bool = True,
) -> tuple[Outline, Batch]:
    """Read a frame as the command reads a file, whose `options` name the target and the rest.

    With `given`, read it as an estimator's `X`: every column but an exposure is a feature, and no
    row is dropped. It may then be a 2-D array too, with or without `names`. A frame that is not
    `whole` is a partition.
    """
    sides: Sides
    if given is None:
        header = frames.header_of(frame, name)
        role = roles.for_training(header, options)
        in_files = side_options(options, role.weights, role.offsets)
        sides = SideFiles(options, frame.shape[0], in_files)
    else:
        names = names or [str(label) for label in frames.column_labels(frame)]
        if len(set(names)) < len(names):
            raise InputError(f"{name} has two columns of one name; rename one")
        header = frames.header_of(frame, name, names or None)
        header.keeps_rows = True
        offsets = {option: names.index(own) for option, own in options.offset_sources.items()}
        features = [k for k in range(frame.shape[1]) if k not in offsets.values()]
        if not features:
            raise InputError(f"{name} has no features; check the data")
        role, sides = Roles(features, None, None, offsets), given
    guess = FormGuess(header, None, options, role)
    role = guess.form.roles_in(header, options)
    table = frames.read(frame, header, role.used)
    table.whole = whole
    outline, batch = encode.encode_whole(table, guess, role, options, sides)
    return (outline if given is None else _of_estimator(outline, given)), batch


def read_matrix(
    matrix: Matrix, given: Vectors, names: list[str] | None = None
) -> tuple[Outline, Batch]:
    """Take an estimator's matrix as it is. `names` are those of its columns, if it was a frame."""
    schema = Schema(width=matrix.shape[1])
    outline = Outline(name="X", options=ReadOptions(), schema=schema, feature_names=names)
    batch = Batch(matrix, given.y, given.sample_weight, offsets=given.offset)
    return _of_estimator(outline, given), batch


def as_table_schema(schema: Schema, names: list[str] | None, means: Vector | None) -> Schema:
    """Describe a matrix as a table of numbers, whose gaps are filled with `means` if asked."""
    header = names or [f"x{k}" for k in range(schema.width)]
    fills = [None] * schema.width if means is None else means.tolist()
    columns = [Column(name, fill=fill) for name, fill in zip(header, fills, strict=True)]
    return replace(schema, columns=columns, header=header, named=bool(names), has_nulls=True)


def _of_estimator(outline: Outline, given: Vectors) -> Outline:
    outline.surveyed = False
    if given.offset is not None:
        outline.schema.offsets["offset"] = ""
    return outline
