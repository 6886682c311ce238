"""`model.npz`, and the table of its coefficients.

The file alone is enough to predict. Its coefficients are in the data's own units, and it is written
in the oldest format that holds it.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import asdict
from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.data.tables.spelling import MISSING_TEXT
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.losses import LOSSES, make_loss
from degas_zmq.glm.losses.base import Loss
from degas_zmq.runs.files import Damaged, read_arrays, write_arrays, write_csv
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.regression.labels import spelled

if TYPE_CHECKING:
    from degas_zmq.data.catalog import Summary

# Format 2 says which words are gaps and which are values. A model that needs neither is written
# in format 1, so that older releases read it; for those, the schema's defaults are what held.
# Format 3 has offsets and the other losses, with which a reader of format 2 would predict wrongly.
FORMAT = 3
WORDS_FORMAT = 2
FIRST_FORMAT = 1
FIRST_LOSSES = ("lasso", "logistic")
TABLE_FORMAT = 1  # of coefficients.csv
LISTED_ZEROS = 1_000  # with more features than this, the table leaves out the zeros


class SavedModel(Struct, frozen=True):
    problem: str
    coef: Vector  # (features,), or (classes, features) for more than two classes
    intercept: Vector  # (), or (classes,)
    feature_names: NDArray[np.str_]
    classes: NDArray[Any]  # as in `Targets`
    positive: list[str]  # what --positive named
    schema: Schema  # how the training file was read
    l1: float
    l2: float
    loss_options: dict[str, float] = {}

    @property
    def loss(self) -> Loss:
        return make_loss(self.problem, self.loss_options)

    @property
    def pools_labels(self) -> bool:
        """Whether the classes are −1 and 1, each of which may stand for many labels."""
        return bool(self.positive) and self.classes.tolist() == [-1, 1]


def save_model(folder: RunFolder, model: SavedModel) -> None:
    encoded = {
        "positive": np.array(model.positive, np.str_),
        "schema": msgspec.json.encode(model.schema).decode(),
    }
    arrays = {"format": _format_for(model), **asdict(model), **encoded}
    if options := arrays.pop("loss_options"):
        arrays["loss_options"] = msgspec.json.encode(options).decode()
    write_arrays(folder.model, arrays)
    _save_coefficients(folder, model)


def _save_coefficients(folder: RunFolder, model: SavedModel) -> None:
    coef = np.atleast_2d(model.coef)
    listed = np.flatnonzero(coef.any(axis=0) | (coef.shape[1] <= LISTED_ZEROS))
    rows = [["(intercept)", *np.atleast_1d(model.intercept).tolist()]]
    names = model.feature_names[listed].tolist()
    values = coef.T[listed].tolist()
    rows += [[name, *row] for name, row in zip(names, values, strict=True)]
    classes = [f"class {spelled(label)}" for label in model.classes.tolist()]
    columns = ["coefficient"] if len(coef) == 1 else classes
    write_csv(folder.coefficients, ["feature", *columns], rows, TABLE_FORMAT)


def _format_for(model: SavedModel) -> int:
    """The oldest format whose readers predict rightly with this model."""
    schema = model.schema
    if model.problem not in FIRST_LOSSES or schema.offsets:
        return FORMAT
    levels = (level for column in schema.columns or [] for level in column.levels or [])
    usual_gaps = schema.missing_words is None and set(MISSING_TEXT).isdisjoint(levels)
    return FIRST_FORMAT if usual_gaps and not schema.label_words else WORDS_FORMAT


def load_model(run: Path) -> SavedModel:
    """The model of the folder `run`, or of the file itself."""
    path = run if run.is_file() else RunFolder(run).model
    arrays = read_arrays(path, FORMAT)
    if str(arrays.get("problem")) == "operator":
        raise InputError(f"{path} holds the solution of an operator; give a regression's run")
    if "problem" in arrays and (loss := str(arrays["problem"])) not in LOSSES:
        raise InputError(f"{path} has the loss {loss!r}, which this release lacks; upgrade it")
    try:
        model = SavedModel(
            problem=str(arrays["problem"]),
            coef=arrays["coef"].astype(np.float64),
            intercept=arrays["intercept"].astype(np.float64),
            feature_names=arrays["feature_names"],
            classes=arrays["classes"],
            positive=arrays["positive"].tolist(),
            schema=msgspec.json.decode(str(arrays["schema"]), type=Schema),
            l1=float(arrays["l1"]),
            l2=float(arrays["l2"]),
            loss_options=msgspec.json.decode(
                str(arrays.get("loss_options", "{}")), type=dict[str, float]
            ),
        )
        if _is_consistent(model):
            return model
    except (KeyError, TypeError, ValueError, msgspec.DecodeError):
        pass
    raise Damaged(f"{path} is not a complete model; give the folder of a finished run")


def _is_consistent(model: SavedModel) -> bool:
    classes, width = len(model.classes), model.schema.width
    rows = (classes,) if classes > 2 or model.loss.joint else ()
    return (
        (classes >= 2 or not model.loss.classifies)
        and (model.coef.shape, model.intercept.shape) == ((*rows, width), rows)
        and model.feature_names.shape == (width,)
        and bool(np.isfinite(model.coef).all() and np.isfinite(model.intercept).all())
    )


def feature_names(summary: "Summary") -> NDArray[np.str_]:
    """The file's own names, or else its own numbering."""
    if summary.feature_names:
        return np.array(summary.feature_names)
    return numbered_names(summary.schema.index_base or 0, summary.schema.width)


def numbered_names(first: int, count: int) -> NDArray[np.str_]:
    """x1, x2, ...; built digit by digit, since formatting a million names takes a while."""
    numbers = np.arange(first, first + count, dtype=np.uint32)
    longest = len(str(first + count - 1))
    codes = np.zeros((count, 1 + longest), np.uint32)
    codes[:, 0] = ord("x")
    for length in range(1, longest + 1):
        least = 10 ** (length - 1) if length > 1 else 0  # of the numbers with this many digits
        rows = slice(max(least - first, 0), 10**length - first)
        for place in range(length):
            codes[rows, length - place] = ord("0") + numbers[rows] // 10**place % 10
    return codes.view(f"U{1 + longest}").ravel()
