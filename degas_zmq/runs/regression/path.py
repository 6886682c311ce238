"""A regularisation path: its penalties, and its files in the run folder."""

from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.runs.config import Config
from degas_zmq.runs.files import Damaged, read_arrays, replacing, write_arrays, write_csv
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.regression import plots
from degas_zmq.runs.regression.folds import Curve
from degas_zmq.runs.regression.labels import spelled
from degas_zmq.runs.regression.model import SavedModel
from degas_zmq.runs.regression.planning import Planned

FORMAT = 1  # of path.npz and path.csv
DEFAULT_LENGTH = 100
DEFAULT_RATIO = 1e-3
DRAWN = 200  # the plot has the lines of this many coefficients, the largest

Arrays = dict[str, NDArray[Any]]


def with_path(plan: Plan, config: Config, notes: list[str]) -> Plan:
    options = config.model
    if options.on_path:
        length, ratio = options.path or DEFAULT_LENGTH, options.path_ratio or DEFAULT_RATIO
        plan = replace(plan, l1=np.geomspace(1.0, ratio, length).tolist(), l2=[options.l2] * length)
    else:
        notes.append("--cv scores the one l1 that was given; --path 100 in its place chooses l1")
    return plan


def save_path(
    folder: RunFolder,
    fits: Fits,
    planned: Planned,
    config: Config,
    names: NDArray[np.str_],
) -> dict[str, Any]:
    """Returns the result's fields. Its model is cross-validation's choice, or else the last."""
    path = _arrays(fits)
    curve = Curve.of(fits, planned, config.settings.tol) if config.model.cv else None
    chosen = None if curve is None else curve.choose(config.model.cv_rule)
    if chosen is None:
        chosen = int(np.flatnonzero(np.isfinite(path["gap"])).max(initial=0))
    columns = {name: path[name] for name in ("l1", "l2", "objective", "gap", "nonzeros")}
    if curve is not None:
        columns |= {"cv_error": curve.mean, "cv_standard_error": curve.standard_error}
        path["fold_errors"] = curve.errors
    write_arrays(folder.path_models, {"format": FORMAT, "chosen": chosen, **path, **columns})
    rows = enumerate(zip(*(column.tolist() for column in columns.values()), strict=True))
    cells = ([k, *(v if v == v else "" for v in row), int(k == chosen)] for k, row in rows)
    write_csv(folder.path_table, ["index", *columns, "chosen"], cells, FORMAT)
    if len(fits.l1) > 1:
        axis = plots.Penalties(fits.l1, path["nonzeros"], chosen)
        _write(
            folder.path_plot, plots.path_plot(axis, *_lines(path, names, planned.targets.classes))
        )
        if curve is not None:
            _write(folder.cv_plot, plots.cv_plot(axis, curve))
    error = np.nan if curve is None else float(curve.mean[chosen])
    return {
        "path": len(fits.l1),
        "path_index": chosen,
        "cv_error": None if np.isnan(error) else error,
    }


def model_on_path(run: Path, model: SavedModel, index: int) -> SavedModel:
    """The model at `index` of the path that `model` was chosen from."""
    file = RunFolder(run.parent if run.is_file() else run).path_models
    if not file.exists():
        raise InputError(f"{run} has no path; leave out --path-index, or solve with --path")
    path = read_arrays(file, FORMAT)
    try:
        fitted = np.flatnonzero(np.isfinite(path["gap"]))
        if index not in fitted:
            valid = f"an index from 0 to {len(path['gap']) - 1}"
            if len(fitted) < len(path["gap"]):
                valid += " that has a gap in path.csv; the run stopped before the others"
            raise InputError(f"--path-index is {index}; give {valid}")
        coef = np.zeros_like(np.atleast_2d(model.coef))
        for row, number in zip(coef, range(index * len(coef), 2**62), strict=False):
            entries = slice(*path["indptr"][number : number + 2])
            row[path["indices"][entries]] = path["values"][entries]
        intercept = path["intercept"][index].reshape(model.intercept.shape)
        l1, l2 = float(path["l1"][index]), float(path["l2"][index])
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError):
        raise Damaged(f"{file} is not the path of this model; solve again") from None
    coef = coef.reshape(model.coef.shape)
    return replace(model, coef=coef, intercept=intercept, l1=l1, l2=l2)


def _arrays(fits: Fits) -> Arrays:
    """The coefficients as CSR, with a row for each penalty and, within it, each class."""
    penalties, outputs = fits.shape[2], fits.outputs
    targets = fits.shape[1] * outputs
    indices, values = [], []
    intercept = np.zeros((penalties, targets))
    for penalty, target in np.ndindex(penalties, targets):
        number = target // outputs * penalties + penalty
        started = number < len(fits.models)
        own = fits.models[number].indices if started else np.empty(0, np.int64)
        numbers = fits.models[number].values if started else np.empty(0)
        mine = own % outputs == target % outputs
        own, numbers = own[mine] // outputs, numbers[mine]
        last = own == fits.width // outputs - 1
        intercept[penalty, target] = numbers[last].sum()
        indices.append(own[~last])
        values.append(numbers[~last])
    indptr = np.cumsum([0, *map(len, indices)])
    return {
        "l1": fits.l1,
        "l2": fits.l2,
        "objective": fits.table("objective")[0].sum(axis=0),
        "gap": fits.table("gap")[0].max(axis=0),
        "nonzeros": np.diff(indptr[::targets]),
        "intercept": intercept[:, 0] if targets == 1 else intercept,
        "values": np.concatenate(values),
        "indices": np.concatenate(indices),
        "indptr": indptr,
        "shape": np.array([penalties * targets, fits.width // outputs - 1]),
    }


def _lines(
    path: Arrays, names: NDArray[np.str_], classes: NDArray[Any]
) -> tuple[list[str], Vector]:
    """The largest coefficients' names, and a row of values along the path for each."""
    (rows, width), penalties = path["shape"], len(path["l1"])
    targets = rows // penalties
    penalty, target = np.divmod(np.repeat(np.arange(rows), np.diff(path["indptr"])), targets)
    keys = target * width + path["indices"]
    peaks = np.zeros(targets * width)
    np.maximum.at(peaks, keys, np.abs(path["values"]))
    active = np.flatnonzero(peaks)
    drawn = active[np.argsort(-peaks[active], kind="stable")[:DRAWN]]
    places = np.full(len(peaks), len(drawn))  # the others share a spare row
    places[drawn] = np.arange(len(drawn))
    lines = np.zeros((len(drawn) + 1, penalties))
    lines[places[keys], penalty] = path["values"]
    lines[:, np.isnan(path["gap"])] = np.nan
    suffixes = [""] if targets == 1 else [f" ({spelled(c)})" for c in classes.tolist()]
    return [names[key % width] + suffixes[key // width] for key in drawn], lines[:-1]


def _write(path: Path, text: str) -> None:
    with replacing(path, sync=False) as file:
        file.write(text.encode(errors="replace"))
