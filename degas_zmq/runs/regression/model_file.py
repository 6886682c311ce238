"""`model.npz`, and the table of its coefficients.

The file alone is enough to predict. Its coefficients are in the data's own units, and it is written
in the oldest format that holds it.
"""

import json
from itertools import chain
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.data.tables.spelling import MISSING_TEXT
from degas_zmq.errors import InputError
from degas_zmq.glm.losses import LOSSES
from degas_zmq.model.fitted import FittedModel
from degas_zmq.model.labels import spelled
from degas_zmq.runs.files import Damaged, read_arrays, write_arrays, write_csv
from degas_zmq.runs.folder import RunFolder

# Format 2 says which words are gaps and which are values. A model that needs neither is written
# in format 1, so that older releases read it; for those, the schema's defaults are what held.
# Format 3 has offsets and the other losses, with which a reader of format 2 would predict wrongly.
# Format 4 has an estimator's several targets, each with a row of coefficients.
FORMAT = 4
LOSSES_FORMAT = 3
WORDS_FORMAT = 2
FIRST_FORMAT = 1
FIRST_LOSSES = ("lasso", "logistic")
OPTIONAL = ("loss_options", "estimator")  # JSON, which is stored only if it says something
TABLE_FORMAT = 1  # of coefficients.csv
COMPRESSED_WIDTH = 200_000  # features; their names are then most of the file, and shrink tenfold
LISTED_ZEROS = 1_000  # with more features than this, the table leaves out the zeros
# In an array of names each is as wide as the longest, so a few long ones are cut.
FREE_CHARACTERS = 1_000_000  # in the whole array
FREE_LENGTH = 64
MOST_OVER_MEAN = 4


def save_model(path: Path, model: FittedModel) -> None:
    arrays = {
        "format": _format_for(model),
        "problem": model.problem,
        "coef": model.coef,
        "intercept": model.intercept,
        "feature_names": _stored_names(model),
        "classes": model.classes,
        "positive": np.array(model.positive, np.str_),
        "schema": msgspec.json.encode(model.schema).decode(),
        "l1": model.l1,
        "l2": model.l2,
    }
    for name in OPTIONAL:
        if value := getattr(model, name):
            arrays[name] = json.dumps(value)
    write_arrays(path, arrays, compress=model.schema.width >= COMPRESSED_WIDTH)


def save_coefficients(path: Path, model: FittedModel) -> None:
    coef = np.atleast_2d(model.coef)
    listed = np.flatnonzero(coef.any(axis=0) | (coef.shape[1] <= LISTED_ZEROS))
    rows = [["(intercept)", *np.atleast_1d(model.intercept).tolist()]]
    names = model.feature_names[listed].tolist()
    values = coef.T[listed].tolist()
    rows += [[name, *row] for name, row in zip(names, values, strict=True)]
    classes = [f"class {spelled(label)}" for label in model.classes.tolist()]
    columns = ["coefficient"] if len(coef) == 1 else classes
    write_csv(path, ["feature", *columns], rows, TABLE_FORMAT)


def _stored_names(model: FittedModel) -> NDArray[np.str_]:
    """Return the names at one width. One that is cut ends in its number, to stay distinct."""
    names = model.feature_names
    if names.dtype.kind == "U":
        return names
    lengths = np.fromiter(map(len, names), np.int64, len(names))
    most = max(FREE_LENGTH, FREE_CHARACTERS // len(names), int(MOST_OVER_MEAN * lengths.mean()))
    long = np.flatnonzero(lengths > most).tolist()
    stored = names.tolist()
    if long and stored == _whole_names(model.schema):
        for k in long:
            ending = f"…{k}"
            stored[k] = stored[k][: most - len(ending)] + ending
    return np.array(stored, np.str_)


def _whole_names(schema: Schema) -> list[str]:
    """Return the features' names as the schema has them. It may have none."""
    if schema.columns is not None:
        return [name for column in schema.columns for name in column.feature_names()]
    removed = set(schema.removed)
    return [name for k, name in enumerate(schema.header or []) if k not in removed]


def _with_whole_names(model: FittedModel) -> FittedModel:
    if model.feature_names.itemsize < np.dtype((np.str_, FREE_LENGTH)).itemsize:
        return model  # none is long enough to have been cut
    whole = _whole_names(model.schema)
    has_cuts = len(whole) == model.schema.width and np.char.count(model.feature_names, "…").any()
    return replace(model, names=whole) if has_cuts else model


def _format_for(model: FittedModel) -> int:
    """The oldest format whose readers predict rightly with this model."""
    schema = model.schema
    if model.coef.ndim == 2 and not len(model.classes):
        return FORMAT
    if model.problem not in FIRST_LOSSES or schema.offsets:
        return LOSSES_FORMAT
    levels = chain.from_iterable(column.levels or [] for column in schema.columns or [])
    usual_gaps = schema.missing_words is None and set(MISSING_TEXT).isdisjoint(levels)
    return FIRST_FORMAT if usual_gaps and not schema.label_words else WORDS_FORMAT


def load_model(run: Path) -> FittedModel:
    """The model of the folder `run`, or of the file itself."""
    path = run if run.is_file() else RunFolder(run).model
    arrays = read_arrays(path, FORMAT)
    if str(arrays.get("problem")) == "operator":
        raise InputError(f"{path} holds the solution of an operator; give a regression's run")
    if "problem" in arrays and (loss := str(arrays["problem"])) not in LOSSES:
        raise InputError(f"{path} has the loss {loss!r}, which this release lacks; upgrade it")
    try:
        model = FittedModel(
            problem=str(arrays["problem"]),
            coef=arrays["coef"].astype(np.float64),
            intercept=arrays["intercept"].astype(np.float64),
            names=arrays["feature_names"],
            classes=arrays["classes"],
            positive=arrays["positive"].tolist(),
            schema=msgspec.json.decode(str(arrays["schema"]), type=Schema),
            l1=float(arrays["l1"]),
            l2=float(arrays["l2"]),
            loss_options=msgspec.json.decode(
                str(arrays.get("loss_options", "{}")), type=dict[str, float]
            ),
            estimator=msgspec.convert(json.loads(str(arrays.get("estimator", "{}"))), dict),
        )
        if _is_consistent(model):
            return _with_whole_names(model)
    except (KeyError, TypeError, ValueError, RecursionError, msgspec.MsgspecError):
        pass
    raise Damaged(f"{path} is not a complete model; give the folder of a finished run")


def _is_consistent(model: FittedModel) -> bool:
    classes, width = len(model.classes), model.schema.width
    rows: tuple[int, ...] = (classes,) if classes > 2 or model.loss.joint else ()
    if not classes and model.coef.ndim == 2:
        rows = (len(model.coef),)
    columns = model.schema.columns
    return (
        (classes >= 2 or not model.loss.classifies)
        and (model.coef.shape, model.intercept.shape) == ((*rows, width), rows)
        and model.feature_names.shape == (width,)
        and model.feature_names.dtype.kind == "U"
        and model.classes.ndim == 1
        and (columns is None or sum(column.width for column in columns) == width)
        and bool(np.isfinite(model.coef).all() and np.isfinite(model.intercept).all())
    )
