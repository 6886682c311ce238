"""pandas and Polars frames whose columns of text become levels, as a table file's do.

A column is text only if its cells cannot all be read as numbers. Neither library is imported here.
"""

import sys
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Values
from degas_zmq.data.dataset import Column
from degas_zmq.data.names import listing, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.shards.checks import FEW_ROWS, is_mostly_numbers
from degas_zmq.data.threads import in_parallel, threads_for
from degas_zmq.data.values.arrays import first_not_finite, real, spell
from degas_zmq.data.values.codes import count_codes
from degas_zmq.data.values.words import Levels, Vocabulary
from degas_zmq.errors import InputError

MOST_LEVELS = ReadOptions().max_levels  # of a column that the user did not name
_GLANCE_ROWS = 64  # tell most text from numbers, without converting the whole column


def is_frame(X: Any) -> bool:
    libraries = (sys.modules.get(name) for name in ("pandas", "polars"))
    return any(library and isinstance(X, library.DataFrame) for library in libraries)


def named_columns(X: Any, categorical: Any) -> set[int]:
    """The places in `X` of the columns that the parameter `categorical` names."""
    if categorical is None:
        return set()
    if isinstance(categorical, str) or not isinstance(categorical, Collection):
        raise InputError(f"categorical is {categorical!r}; give a list of column names")
    labels = list(getattr(X, "columns", []))
    for name in categorical:
        if not labels:
            raise InputError("categorical names columns, but X has no names; give a data frame")
        if name not in labels:
            raise InputError(
                f"categorical names {name!r}, which is no column of X; "
                f"choose from {listing([str(label) for label in labels])}"
            )
    return {labels.index(name) for name in categorical}


def has_text(frame: Any) -> bool:
    """Whether some column holds words that are not numbers."""
    doubtful = (k for k, dtype in enumerate(frame.dtypes) if _may_be_text(dtype))
    return any(_parsed(_column(frame, k)) is None for k in doubtful)


def training_columns(
    frame: Any, named: Collection[int], weights: NDArray[np.float64]
) -> tuple[list[Column], list[Values]]:
    """Each column with its sorted levels, and its values. Rows of weight 0 add no level.

    The columns `named` are levels whatever they hold.
    """
    names = [str(label) for label in frame.columns]
    threads = threads_for(len(frame) * len(names))
    values = read_columns(frame, names, named, threads=threads)
    strays = stray_errors(frame, names, named)
    weighed = slice(None) if weights.all() else weights > 0

    def described(k: int) -> Column:
        found = values[k]
        if not isinstance(found, Levels):
            return Column(names[k])
        rows = count_codes(found.codes[weighed], len(found.names))
        used = np.flatnonzero(rows)
        vocabulary = Vocabulary()
        vocabulary.add(found.names.take(used), rows[used])
        if names[k] in strays and is_mostly_numbers(vocabulary):
            raise InputError(strays[names[k]])
        if k not in named:
            check_level_count(names[k], len(vocabulary), int(rows.sum()))
        return Column(names[k], sorted(vocabulary.words().tolist()))

    return in_parallel(described, range(len(names)), threads), values


def read_columns(
    frame: Any,
    names: Sequence[str],
    text: Collection[int],
    where: str = "X",
    *,
    guess: bool = True,
    threads: int = 1,
) -> list[Values]:
    """Each column as finite numbers or as levels. `frame` may also be a 2-D array.

    The columns `text` are levels whatever they hold. Without `guess`, no other may be.
    """
    columns = [_column(frame, k) for k in range(len(names))]  # a frame is not safe in threads

    def read(k: int) -> Values:
        place = f"{where}, column {quoted(names[k])}"
        numbers = None if k in text else _numbers(columns[k], place)
        if numbers is None and k not in text and not guess:
            raise InputError(f"{place} holds text, but held numbers in the fit; convert it")
        return _levels(columns[k], place) if numbers is None else numbers

    return in_parallel(read, range(len(names)), threads)


def stray_errors(frame: Any, names: Sequence[str], named: Collection[int]) -> dict[str, str]:
    """For `Outline.strays`. A column of a categorical type was meant as levels."""
    return {
        name: f"X, column {quoted(name)} holds mostly numbers, and some text that is none; "
        "mend it, or name the column in categorical= to one-hot encode it"
        for k, (name, dtype) in enumerate(zip(names, frame.dtypes, strict=True))
        if k not in named and not _is_categorical(dtype)
    }


def check_level_count(name: str, levels: int, rows: int | None = None) -> None:
    """Refuses a column of identifiers, among `rows` in all, that the user did not name."""
    remedy = "drop it, or name it in categorical= to one-hot encode it"
    if levels > MOST_LEVELS:
        raise InputError(
            f"X, column {quoted(name)} has over {MOST_LEVELS:,} different values; {remedy}"
        )
    if levels == rows and levels >= FEW_ROWS:
        raise InputError(f"X, column {quoted(name)} is text that differs in every row; {remedy}")


def level_places(values: Levels, column: Column) -> tuple[NDArray[np.int64], list[str]]:
    """Each row's place among the column's levels, with -1 for none; and the words that had none."""
    from degas_zmq.data.tables import synonyms

    words = values.names.tolist()
    places = np.array(synonyms.places(words, None, column.levels or [], None), np.int64)
    used = np.bincount(values.codes, minlength=len(words)) > 0
    return places[values.codes], [words[k] for k in np.flatnonzero(used & (places < 0))]


def _column(frame: Any, k: int) -> Any:
    if hasattr(frame, "iloc"):
        return frame.iloc[:, k]
    return frame.to_series(k) if hasattr(frame, "to_series") else frame[:, k]


def _may_be_text(dtype: Any) -> bool:
    if hasattr(dtype, "kind"):
        return dtype.kind in "OSU"
    return not (dtype.is_numeric() or dtype.is_temporal() or str(dtype) == "Boolean")


def _is_categorical(dtype: Any) -> bool:
    return str(dtype).lower().startswith(("categor", "enum", "dictionary"))


def _cells(column: Any) -> NDArray[Any]:
    """As Python's objects, with None for a gap."""
    if hasattr(column, "iloc"):
        return np.asarray(column.astype(object).to_numpy(object, na_value=None))
    return np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column, object)


def _head(column: Any) -> Any:
    return getattr(column, "iloc", column)[:_GLANCE_ROWS]


def _parsed(column: Any) -> NDArray[np.float64] | None:
    """The cells as NumPy reads them, with NaN for a gap; None if one is no number."""
    try:
        _cells(_head(column)).astype(np.float64)
        return _cells(column).astype(np.float64)
    except (TypeError, ValueError):
        return None


def _numbers(column: Any, place: str) -> NDArray[Any] | None:
    """None for text."""
    dtype = column.dtype
    if dtype.kind in "mM" if hasattr(dtype, "kind") else dtype.is_temporal():
        raise _neither(place, dtype)
    if _may_be_text(dtype):
        numbers = _parsed(column)
        if numbers is None and (numbers := _truth(column, place)) is None:
            return None
    elif hasattr(column, "iloc") and not isinstance(dtype, np.dtype):
        numbers = column.to_numpy(np.float64, na_value=np.nan)
    else:
        numbers = real(column, place)
    assert numbers is not None
    if (fault := first_not_finite(numbers)) is not None:
        raise _gap(place, fault[0], spell(numbers[fault]))
    return numbers if numbers.dtype.kind == "f" else numbers.astype(np.float64)


def _truth(column: Any, place: str) -> NDArray[np.float64] | None:
    """1 and 0, if a column of words holds only true and false."""
    from degas_zmq.data.tables.spelling import TRUTH

    first = [cell for cell in _cells(_head(column)) if cell is not None]
    if first and not any(isinstance(cell, str | bytes | int | float) for cell in first):
        raise _neither(place, type(first[0]).__name__)
    if _is_categorical(column.dtype) or not all(str(cell).lower() in TRUTH for cell in first):
        return None
    levels = _levels(column, place)
    known = np.array([TRUTH.get(word.lower(), np.nan) for word in levels.names.tolist()])
    return None if np.isnan(known).any() else known[levels.codes]


def _levels(column: Any, place: str) -> Levels:
    import pyarrow as pa

    from degas_zmq.data.tables import cells
    from degas_zmq.data.tables.table import Table

    try:
        if hasattr(column, "to_arrow"):
            array = column.to_arrow()
        else:
            array = pa.array(column, from_pandas=True)
        if isinstance(array.type, pa.BaseExtensionType):  # such as the intervals of `pandas.cut`
            raise TypeError
        array.slice(0, 1).cast(pa.large_string())
    except (pa.ArrowException, TypeError, OverflowError):  # or cells of several types
        words = [None if cell is None else str(cell) for cell in _cells(column)]
        array = pa.array(words, pa.large_string())
    table = Table("X", [place], rows=len(array), columns=[array], missing_words=frozenset([""]))
    levels = cells.levels(table, 0)
    if levels.codes.min(initial=0) < 0:
        raise _gap(place, int(levels.codes.argmin()), "missing or empty")
    return levels


def _gap(place: str, row: int, what: str) -> InputError:
    return InputError(
        f"{place}, row {row} (counting from 0): the value is {what}; "
        "remove the row or fill the value in"
    )


def _neither(place: str, kind: object) -> InputError:
    return InputError(
        f"{place} holds {kind}, neither numbers nor text; "
        "turn it into numbers, drop it, or name it in categorical="
    )
