"""`model.npz`, and the table of its coefficients."""

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.engine.operator import Vector
from degas_zmq.runs.files import write_arrays, write_csv
from degas_zmq.runs.folder import RunFolder

FORMAT = 1
LISTED_ZEROS = 1_000  # with more features than this, the table leaves out the zeros


@dataclass(frozen=True)
class SavedModel:
    problem: str
    coef: Vector  # (features,), or (classes, features) for more than two classes
    intercept: Vector  # (), or (classes,)
    feature_names: NDArray[np.str_]
    classes: NDArray[Any]
    positive: list[str]
    schema: Schema
    l1: float
    l2: float


def save_model(folder: RunFolder, model: SavedModel) -> None:
    encoded = {
        "positive": np.array(model.positive, np.str_),
        "schema": msgspec.json.encode(model.schema).decode(),
    }
    write_arrays(folder.model, {"format": FORMAT, **vars(model), **encoded})
    coef = np.atleast_2d(model.coef)
    listed = np.flatnonzero(coef.any(axis=0) | (coef.shape[1] <= LISTED_ZEROS))
    rows = [["(intercept)", *np.atleast_1d(model.intercept).tolist()]]
    names, values = model.feature_names[listed].tolist(), coef.T[listed].tolist()
    rows += [[name, *row] for name, row in zip(names, values, strict=True)]
    columns = ["coefficient"] if len(coef) == 1 else [f"class {c}" for c in model.classes.tolist()]
    write_csv(folder.coefficients, ["feature", *columns], rows, FORMAT)


def numbered_names(first: int, count: int) -> NDArray[np.str_]:
    """x1, x2, ...; built digit by digit, since formatting a million names takes a while."""
    numbers = np.arange(first, first + count, dtype=np.uint32)
    longest = len(str(first + count - 1))
    codes = np.zeros((count, 1 + longest), np.uint32)
    codes[:, 0] = ord("x")
    for length in range(1, longest + 1):
        rows = slice(max(10 ** (length - 1) - first, 0) if length > 1 else 0, 10**length - first)
        for place in range(length):
            codes[rows, length - place] = ord("0") + numbers[rows] // 10**place % 10
    return codes.view(f"U{1 + longest}").ravel()
