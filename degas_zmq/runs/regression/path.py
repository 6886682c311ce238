"""A regularisation path's files in the run folder."""

from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.losses import loss_class
from degas_zmq.model.fitted import FittedModel
from degas_zmq.model.folds import Curve
from degas_zmq.model.labels import spelled
from degas_zmq.model.planning import Planned
from degas_zmq.runs.config import Config
from degas_zmq.runs.files import Damaged, read_arrays, replacing, write_arrays, write_csv
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.regression import plots

FORMAT = 1  # of path.npz and path.csv
DRAWN = 200  # the plot has the lines of this many coefficients, the largest

Arrays = dict[str, NDArray[Any]]


def save_path(
    folder: RunFolder,
    fits: Fits,
    planned: Planned,
    config: Config,
    names: NDArray[Any],
) -> dict[str, Any]:
    """Returns the result's fields. Its model is cross-validation's choice, or else the last."""
    path = _arrays(fits)
    curve = _curve(fits, planned, config.settings.tol) if config.model.cv else None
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
        axis = plots.PenaltyAxis(fits.l1, path["nonzeros"], chosen)
        _write(
            folder.path_plot, plots.path_plot(axis, *_lines(path, names, planned.targets.classes))
        )
        if curve is not None:
            measure = loss_class(planned.plan.loss).score_name
            _write(folder.cv_plot, plots.cv_plot(axis, curve, measure))
    error = np.nan if curve is None else float(curve.mean[chosen])
    return {
        "path": len(fits.l1),
        "path_index": chosen,
        "cv_error": None if np.isnan(error) else error,
    }


def model_on_path(run: Path, model: FittedModel, index: int) -> FittedModel:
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
    path = fits.sparse_path()
    rows = path["shape"][0] // len(fits.l1)
    return {
        "l1": fits.l1,
        "l2": fits.l2,
        "objective": fits.table("objective")[0].sum(axis=0),
        "gap": fits.table("gap")[0].max(axis=0),
        "nonzeros": np.diff(path["indptr"][::rows]),
        **path,
    }


def _curve(fits: Fits, planned: Planned, tol: float) -> Curve:
    """Weigh the folds, so that the mean is that over all held-out samples."""
    scores = np.where(fits.table("gap") <= tol, fits.table("score"), np.nan)[1:].mean(axis=1)
    return Curve.of(loss_class(planned.plan.loss).score_factor * scores, planned.held_out)


def _lines(path: Arrays, names: NDArray[Any], classes: NDArray[Any]) -> tuple[list[str], Vector]:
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
