"""Writes predictions as they come, with a row for each of the source's.

A row that --missing drop left out has only its carried cells.
"""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.names import quoted
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.tables.spelling import is_number
from degas_zmq.data.values.words import Words
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError, RunError
from degas_zmq.model.fitted import FittedModel, likeliest
from degas_zmq.model.labels import spelled
from degas_zmq.runs.files import FORMULA_STARTS, as_cell, write_rows

PARQUET_SUFFIXES = (".parquet", ".pq")
_CELLS_AT_ONCE = 1 << 18  # as Python objects, of about 40 bytes each
_GROUP_BYTES = 16_000_000  # of a row group: many small ones make a file slow to read
_QUOTED_CHARACTERS = 120  # of Arrow's message, which may list a whole schema


class Predictions(Struct, frozen=True):
    """The columns that `predict` writes. With classes, the first holds places among them."""

    model: FittedModel
    probabilities: bool
    values: bool

    def __post_init__(self) -> None:
        if self.probabilities and not self.model.loss.has_probabilities:
            problem = self.model.problem
            raise InputError(f"a {problem} model has no probabilities; leave out --probabilities")

    @property
    def _shows_values(self) -> bool:
        """Without classes or a link, they are the predictions."""
        return self.values and bool(len(self.model.classes) or self.model.loss.has_log_link)

    def titles(self) -> list[str]:
        model = self.model
        names = [spelled(label) for label in model.classes.tolist()]
        titles = ["prediction"]
        if model.coef.ndim == 2 and not names:
            titles = [f"prediction {target}" for target in range(len(model.coef))]
        if self.probabilities:
            titles += [f"probability {name}" for name in names]
        if self._shows_values and model.coef.ndim == 1:
            titles.append("value")
        elif self._shows_values:
            titles += [f"value {name}" for name in names]
        return titles

    def columns(self, values: Vector) -> list[NDArray[Any]]:
        model = self.model
        columns = [likeliest(values)] if len(model.classes) else list(model.loss.mean(values.T))
        if self.probabilities:
            columns.extend(np.exp(model.log_probabilities(values)).T)
        if self._shows_values:
            columns.extend(values.T)
        return columns


class Writer(Protocol):
    def write(self, samples: NewRows, values: Vector, carried_names: list[str]) -> None: ...


@contextmanager
def writing(out: Path | None, predictions: Predictions) -> Iterator[Writer]:
    """To standard output, or to `out`, which is replaced only once the table is complete."""
    if out is None:
        yield _Csv(sys.stdout, predictions)
        sys.stdout.flush()  # inside the command, where click handles a closed pipe
        return
    with _replacing(out) as file:
        if out.suffix.lower() in PARQUET_SUFFIXES:
            with _Parquet(file, predictions) as writer:
                yield writer
        else:
            with io.TextIOWrapper(file, "utf-8", newline="") as text:
                yield _Csv(text, predictions)


@contextmanager
def _replacing(out: Path) -> Iterator[IO[bytes]]:
    try:
        file, draft = _draft_for(out)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}; give another --out") from None
    try:
        with file:
            yield file
        if draft is not None:
            draft.replace(out.resolve())
    except OSError as error:
        raise RunError(f"cannot write {out}: {error.strerror or error}; free some space") from None
    finally:
        if draft is not None:
            draft.unlink(missing_ok=True)


def _draft_for(out: Path) -> tuple[IO[bytes], Path | None]:
    """A hidden file beside `out`; or `out` itself, if that is a device or cannot be replaced."""
    exists = out.exists()
    is_stream = out.absolute().parts[1:2] in (("dev",), ("proc",)) and out.is_symlink()
    if not is_stream and (not exists or (out.is_file() and os.access(out, os.W_OK))):
        draft = out.resolve().with_name(f".predictions-{os.urandom(6).hex()}")
        with suppress(PermissionError):  # the folder may be closed though the file is not
            file = draft.open("xb")
            if exists:
                with suppress(OSError):
                    draft.chmod(out.stat().st_mode)
            return file, draft
    return out.open("wb"), None


def _titles(predictions: Predictions, carried_names: list[str]) -> list[str]:
    titles = [*carried_names, *predictions.titles()]
    for name in carried_names:
        if titles.count(name) > 1:
            raise InputError(f"the table would have two columns {quoted(name)}; check --carry")
    return titles


class _Csv:
    def __init__(self, file: IO[str], predictions: Predictions) -> None:
        self._file = file
        self._predictions = predictions
        labels = predictions.model.classes.tolist()
        self._labels = np.array([as_cell(spelled(label)) for label in labels], object)
        self._has_returns = any("\r" in label for label in self._labels)
        self._has_header = False

    def write(self, samples: NewRows, values: Vector, carried_names: list[str]) -> None:
        if not self._has_header:
            write_rows(self._file, [map(as_cell, _titles(self._predictions, carried_names))])
            self._has_header = True
        kept = samples.kept
        columns = [samples.spread(column, 0) for column in self._predictions.columns(values)]
        if len(self._labels):
            columns[0] = self._labels[columns[0]]
        carried = list(map(_as_text, samples.carried, carried_names))
        has_returns = self._has_returns or any(_matching(text, "\r").any() for text in carried)
        step = max(_CELLS_AT_ONCE // len(columns), 1)
        for top in range(0, len(columns[0]), step):
            rows = slice(top, top + step)
            own = [column[rows] for column in columns]
            if kept is not None:
                own = [np.where(kept[rows], column.astype(object), "") for column in own]
            cells = [_as_cells(text[rows]) for text in carried] + [c.tolist() for c in own]
            write_rows(self._file, zip(*cells, strict=True), has_returns=has_returns)


def _matching(text: Any, pattern: str) -> NDArray[np.bool_]:
    from degas_zmq.data.tables.cells import matching  # only a table's columns need Arrow

    return matching(text, pattern)


def _as_cells(text: Any) -> list[str | None]:
    """Return carried text as it is written. A number stays one, whatever its decimal mark."""
    cells: list[Any] = text.to_pylist()
    for row in np.flatnonzero(_matching(text, f"^ *[{FORMULA_STARTS}]")).tolist():
        if not is_number(cells[row]):
            cells[row] = as_cell(cells[row])
    return cells


def _as_text(cells: Any, name: str) -> Any:
    import pyarrow as pa

    try:
        return cells.cast(pa.large_string())
    except pa.ArrowException:
        raise InputError(
            f"--carry {name} holds {quoted(str(cells.type))}, which CSV cannot; give an --out that "
            "ends in .parquet"
        ) from None


class _Parquet:
    """Labels keep their type, and so do carried columns: that of the first part with a value."""

    def __init__(self, file: IO[bytes], predictions: Predictions) -> None:
        self._file = file
        self._predictions = predictions
        self._writer: Any = None
        self._held: list[Any] = []

    def __enter__(self) -> "_Parquet":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._flush()
        finally:
            if self._writer is not None:
                self._writer.close()

    def write(self, samples: NewRows, values: Vector, carried_names: list[str]) -> None:
        import pyarrow as pa

        from degas_zmq.data.tables import arrow

        kept = samples.kept
        classes = self._predictions.model.classes
        own = self._predictions.columns(values)
        columns = [arrow.from_numpy(samples.spread(column, 0), kept) for column in own]
        if classes.dtype.kind == "U":
            labels = arrow.from_words(Words.of(classes.tolist())).cast(pa.string())
            columns[0] = labels.take(columns[0])
        elif len(classes):
            columns[0] = arrow.from_numpy(classes).take(columns[0])
        carried = [
            cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells
            for cells in samples.carried
        ]
        titles = _titles(self._predictions, carried_names)
        self._held.append(pa.Table.from_arrays([*carried, *columns], titles))
        if sum(table.nbytes for table in self._held) >= _GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        import pyarrow as pa
        import pyarrow.parquet

        if not self._held:
            return
        try:
            table = pa.concat_tables(self._held, promote_options="permissive")
            if self._writer is None:
                self._writer = pyarrow.parquet.ParquetWriter(self._file, table.schema)
            table = table.cast(self._writer.schema)
        except pa.ArrowException as error:
            cause = str(error)[:_QUOTED_CHARACTERS]
            raise InputError(
                f"a column of --carry differs in type between the parts ({cause!r}); "
                "save them in one way, or write CSV"
            ) from None
        self._writer.write_table(table)
        self._held = []
