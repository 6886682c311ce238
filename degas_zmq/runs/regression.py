"""A regression on a file, as the subject of a run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from msgspec import structs
from msgspec.structs import replace

from degas_zmq.api.crew import Crew
from degas_zmq.api.regression import regression_work
from degas_zmq.data.dataset import Dataset
from degas_zmq.data.read import read
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import File
from degas_zmq.engine.program import State
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.runs.checkpoint import Identity
from degas_zmq.runs.config import Config
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.labels import Targets, make_targets, sample_weights
from degas_zmq.runs.model import SavedModel, feature_names, save_model
from degas_zmq.runs.options import ModelOptions
from degas_zmq.transports.storage import describe

DEFAULT_L1_FRAC = 0.01


class RegressionSubject:
    def __init__(self, config: Config) -> None:
        options = config.model
        self.dataset = dataset = read(config.read)
        assert dataset.targets is not None
        self.targets = make_targets(
            dataset.targets, options.problem, options.positive, dataset.weights
        )
        self.notes = list(dataset.notes)
        if options.problem is None:
            problem = self.targets.problem
            self.notes.append(f"the targets suggest a {problem} model; --problem overrides")
        if options.l2 and options.l1 is None and options.l1_frac is None and not options.on_path:
            self.notes.append(
                f"the default --l1-frac {DEFAULT_L1_FRAC} applies beside --l2, which makes an "
                "elastic net; --l1 0 gives ridge"
            )
        self.config = replace(config, model=structs.replace(options, problem=self.targets.problem))
        self.plan = make_plan(config, dataset, self.targets, self.notes)
        self.problem = _identity(self.plan, options)
        self.splitting: Identity = {"method": options.method, "blocks": options.blocks}

    @contextmanager
    def work(self, crew: Crew, folder: RunFolder) -> Iterator[Work]:
        path = folder.data if crew.spans_machines else None
        seed, sources = self.config.settings.seed, self._sources() if crew.is_open else []
        plan = replace(
            self.plan, direct=not crew.is_open and not self.config.settings.shapes_updates
        )
        with regression_work(self.dataset.features, plan, crew, seed, path, sources) as work:
            assert work.job.data is not None
            # The fingerprint is of the shuffled rows, so the seed is part of the problem.
            self.problem = {"seed": seed, "data": work.job.data.fingerprint, **self.problem}
            self.dataset = replace(self.dataset, features=np.empty((0, 0)))  # frees the file's copy
            yield work

    def save(self, folder: RunFolder, state: State) -> dict[str, Any]:
        fits, options = Fits.from_state(state), self.config.model
        names, of_path = feature_names(self.dataset), {}
        if options.on_path or options.cv:
            from degas_zmq.runs.path import save_path

            of_path = save_path(folder, fits, self.plan, self.config, names, self.targets.classes)
        chosen = of_path.get("path_index", 0)
        models = fits.coefficients(chosen)
        gaps = fits.table("gap")
        missing = np.isnan(gaps[0, :, chosen])  # classes that an interruption came before
        for row in np.flatnonzero(missing & self.plan.intercept).tolist():
            positive = np.average(self.plan.targets[row] > 0, weights=self.plan.weights)
            models[row, -1] = np.log(positive / (1 - positive))
        models = models[0] if len(models) == 1 else models
        model = SavedModel(
            problem=self.targets.problem,
            coef=models[..., :-1],
            intercept=models[..., -1],
            feature_names=names,
            classes=self.targets.classes,
            positive=options.positive or [],
            schema=self.dataset.schema,
            l1=float(fits.l1[chosen]),
            l2=float(fits.l2[chosen]),
        )
        save_model(folder, model)
        return {
            "problem": model.problem,
            "l1": model.l1,
            "l2": model.l2,
            "objective": _finite(fits.table("objective")[0, :, chosen].sum()),
            "gap": None if missing.any() else _finite(np.nanmax(gaps)),  # it bounds every model's
            "nonzeros": int(np.count_nonzero(model.coef)),
            "method": fits.method,
            **of_path,
        }

    def _sources(self) -> list[File]:
        names = (self.config.read.data, self.config.read.labels)
        files = (describe(str(Path(name).expanduser().absolute())) for name in names if name)
        return [file for file in files if file is not None]


def make_plan(config: Config, dataset: Dataset, targets: Targets, notes: list[str]) -> Plan:
    options = config.model
    share = DEFAULT_L1_FRAC if options.l1_frac is None else options.l1_frac
    plan = Plan(
        loss=targets.problem,
        targets=targets.vectors,
        l1=[share if options.l1 is None else options.l1],
        l2=[options.l2],
        relative=options.l1 is None,
        weights=sample_weights(targets, dataset, options.class_weight),
        intercept=not options.no_intercept,
        standardize=options.standardize,
        nonnegative=options.nonnegative,
        unit=dataset.scale,
        method=options.method,
        blocks=options.blocks,
    )
    if options.penalty_factors is not None or options.warm_start is not None:
        from degas_zmq.runs.features import with_feature_options

        plan = with_feature_options(plan, config, dataset, targets, notes)
    if options.on_path or options.cv:
        from degas_zmq.runs.path import with_path

        plan = with_path(plan, config, targets, notes)
    return plan


def _identity(plan: Plan, options: ModelOptions) -> Identity:
    """All that decides the optimum, but for the features."""
    penalties: Identity = {"l1_frac" if plan.relative else "l1": list(plan.l1), "l2": [options.l2]}
    if options.on_path:  # by its ends, since the last bits between them depend on the platform
        penalties = {"path": len(plan.l1), "path_ratio": plan.l1[-1], "l2": [options.l2]}
    if options.cv:
        penalties |= {"cv": options.cv, "cv_rule": options.cv_rule or "min"}
    return {
        "problem": plan.loss,
        **penalties,
        "targets": _digest(*plan.targets),
        "weights": _digest(plan.weights),
        "folds": _digest(*(fold.test for fold in plan.folds)),
        "factors": _digest(plan.factors),
        "intercept": plan.intercept,
        "standardize": plan.standardize,
        "nonnegative": plan.nonnegative,
        "unit": plan.unit,
    }


def _digest(*arrays: Any) -> str:
    digest = xxhash.xxh3_128()
    for array in arrays:
        digest.update(b"" if array is None else np.ascontiguousarray(array, np.float64).data)
    return digest.hexdigest()


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
