"""`dz.fit` and `dz.load`: the command's runs and model files, as fitted estimators."""

import os
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from degas_zmq.data import limits
from degas_zmq.data.catalog import Catalog, open_batch, open_source
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.in_memory import read_frame
from degas_zmq.data.parts.matrices import whole
from degas_zmq.data.tables import frames, spelling
from degas_zmq.data.values.arrays import finite_matrix
from degas_zmq.engine.program import Run
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import NOT_SAVED, SAVED_ATTRIBUTES, LinearModel
from degas_zmq.estimators.checks import warn
from degas_zmq.estimators.classifiers import LogisticRegression, LogisticRegressionCV
from degas_zmq.estimators.families import ALIASES, GLM, GLMCV
from degas_zmq.estimators.regressors import ElasticNet, ElasticNetCV, Lasso, LassoCV
from degas_zmq.launch.calls import conclude
from degas_zmq.launch.dask import client_for, is_collection, wants_dask
from degas_zmq.launch.dask.partitioned import Partitioned
from degas_zmq.launch.local import default_workers, launcher_for
from degas_zmq.launch.operators import rule_of
from degas_zmq.model.fitted import FittedModel
from degas_zmq.resources import usable_cores
from degas_zmq.runs.config import Config, from_keywords
from degas_zmq.runs.driver import FolderRun
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.formats import Damaged
from degas_zmq.runs.keywords import in_keywords, reworded
from degas_zmq.runs.monitor import NoDisplay
from degas_zmq.runs.regression.model_file import load_model
from degas_zmq.runs.regression.run import RegressionRun
from degas_zmq.runs.result import load_result

ESTIMATORS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Lasso, ElasticNet, LassoCV, ElasticNetCV),
        *(GLM, GLMCV, LogisticRegression, LogisticRegressionCV),
    )
}
ONLY_FOR_THE_COMMAND = ("operator", "params", "bind", "advertise", "json", "transport")
IN_MEMORY = "python:data"  # as `data` in the stored configuration


def fit(data: Any, **options: Any) -> Any:
    """Fit a model as `degas-zmq solve` does, and return it as a fitted estimator.

    `data` is a file, a folder, a glob or a list of those; a pandas, Polars, Arrow or Dask frame;
    or a matrix. `options` are the keys of a configuration file, such as `target`, `problem`,
    `drop`, `exposure` and `cv`. Lists and dicts stand for their comma-separated forms, and
    `workers` may be "dask". With `out`, the run keeps its folder, and can be resumed.

    The estimator is the one that `load` gives. Its `result_` also has the run's `notes`.
    """
    launched_at = time.monotonic()
    for name in options.keys() & ONLY_FOR_THE_COMMAND:
        raise InputError(f"{name} is an option of the command alone; leave it out")
    workers = options.get("workers")
    with reworded(), ExitStack() as stack:
        if options.get("out") is None:
            if options.get("resume"):
                raise InputError("resume needs the run's folder; give out=")
            options["out"] = stack.enter_context(tempfile.TemporaryDirectory(prefix="degas-zmq-"))
        paths = _paths(data)
        own = {"data": paths or IN_MEMORY, "workers": None if wants_dask(workers) else workers}
        config = from_keywords(options | own)
        catalog = _catalog(data, config, workers, stack) if paths is None else None
        catalog = catalog or open_source(config.read, config.settings.seed)
        threads = 1
        if workers is None:  # processes read parts side by side, and threads share rows in memory
            is_shared = bool(catalog.recipe) and usable_cores() > 1
            workers, threads = (usable_cores(), 1) if is_shared else default_workers(catalog.values)
        run = Run(config.settings, rule=rule_of(config.settings))
        notes: list[str] = []
        regression = RegressionRun(config, notes.append, run.warn, catalog)
        with launcher_for(config.settings, workers, threads=threads) as launcher:
            folder_run = FolderRun(config, launcher, NoDisplay(run), launched_at)
            with folder_run.opened(run, lambda: regression) as monitor:
                if monitor is not None:
                    launcher.attend(monitor.master, monitor)
        if monitor is not None:
            conclude(monitor.master)
        for text in regression.planned.cautions:
            warn(in_keywords(text), UserWarning)
        estimator = load(folder_run.folder.path)
    estimator.result_.notes = [in_keywords(note) for note in notes]
    estimator.workers = options.get("workers")
    return estimator


def load(path: str | os.PathLike[str]) -> Any:
    """Open a run's folder or a model file as a fitted estimator. No code in the file is run.

    The estimator reads new data as `degas-zmq predict` does: it finds its columns by name, ignores
    others, treats missing values as in training, and takes the exposure and the offset from their
    columns. For a folder, `result_` has the fields of `result.json`.
    """
    place = Path(path).expanduser()
    if not place.exists():
        raise InputError(f"{place} does not exist; give a run's folder, or a model file")
    model = load_model(place)
    try:
        estimator: Any = _estimator(model)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Damaged(f"{place} is damaged: it describes no estimator; restore it") from None
    with suppress(InputError):  # the model needs no other file
        result = load_result(RunFolder(place))
        estimator.result_ = Bunch(**msgspec.to_builtins(result))
        estimator.gap_ = result.gap
        estimator.objective_ = result.objective
        if result.status != "converged":
            warn(
                f"the run has not converged ({result.status}); with out=, resume=True goes on",
                ConvergenceWarning,
            )
    return estimator


def _estimator(model: FittedModel) -> LinearModel:
    """Return the estimator that saved `model`, or else the plainest that could have fitted it."""
    schema, stored = model.schema, model.estimator
    columns = schema.columns or []
    strength = model.l1 + model.l2
    parameters = {
        "alpha": strength,
        "C": 1 / strength if strength else np.inf,
        "l1_ratio": model.l1 / strength if strength else 1.0,
        "family": ALIASES.get(model.problem, model.problem),
        "multi_class": "multinomial" if model.loss.joint else "ovr",
        "exposure": schema.offsets.get("exposure") or None,
        "missing": "fill" if schema.missing == "fill" else "error",
        "categorical": [column.name for column in columns if column.levels is not None] or None,
        **model.loss_options,
        **stored.get("parameters", {}),
    }
    estimator: LinearModel = ESTIMATORS[stored.get("class") or _plainest(model)]()
    if bool(len(model.classes)) != hasattr(estimator, "class_weight"):
        raise TypeError("a classifier goes with classes")
    taken = estimator.get_params().keys() - set(NOT_SAVED)
    estimator.set_params(**{name: value for name, value in parameters.items() if name in taken})
    attributes: Mapping[str, Any] = stored.get("attributes", {})
    estimator.__dict__.update({k: v for k, v in attributes.items() if k in SAVED_ATTRIBUTES})
    words = model.classes.tolist()
    if sorted(str(word).lower() for word in words) == sorted(spelling.TRUTH) and not stored.get(
        "class"
    ):
        truths = np.array([str(word).lower() == "true" for word in words])  # a column of Booleans
        model = msgspec.structs.replace(model, classes=truths)
    estimator._adopt(model, by_name=True)
    used = {column.name for column in columns} | set(schema.offsets.values())
    names = [name for name in schema.header or [] if name in used]
    estimator.n_features_in_ = len(names) if columns else schema.width
    if columns and schema.named:
        estimator.feature_names_in_ = np.array(names, object)
    return estimator


def _plainest(model: FittedModel) -> str:
    if len(model.classes):
        return "LogisticRegression"
    if model.problem != "lasso" or model.schema.offsets:
        return "GLM"
    return "ElasticNet" if model.l2 else "Lasso"


def _paths(data: Any) -> str | list[str] | None:
    """Return `data` as the names of files, or None if it is in memory."""
    if isinstance(data, str | os.PathLike):
        return str(os.fspath(data))
    is_list = isinstance(data, list | tuple) and len(data) > 0
    if is_list and all(isinstance(name, str | os.PathLike) for name in data):
        return [str(os.fspath(name)) for name in data]
    return None


def _catalog(data: Any, config: Config, workers: Any, stack: ExitStack) -> Catalog:
    """Open data that is in memory, or that Dask holds."""
    options, seed = config.read, config.settings.seed
    limits.check_options(options)
    if is_collection(data) and hasattr(data, "columns"):
        catalog = stack.enter_context(closing(Partitioned(client_for(workers))))
        catalog.read(data, {}, options, seed, warn)
        return catalog
    if frames.is_frame(data):
        if not data.shape[0]:
            raise InputError("the frame has no rows of data; give at least one sample")
        return open_batch(*read_frame(data, options, name="the frame"), seed)
    if isinstance(data, np.ndarray) or hasattr(data, "tocsr"):
        matrix = finite_matrix(data, "the matrix")
        return open_batch(
            *whole(Dataset(matrix, None, Schema(width=matrix.shape[1])), options), seed
        )
    raise InputError(
        f"data is a {type(data).__name__}; give a path, a pandas, Polars, Arrow or Dask frame, or "
        "a matrix"
    )
