"""A regression on a source, as the subject of a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xxhash
from msgspec.structs import replace

from degas_zmq.api.crews.base import Crew
from degas_zmq.api.crews.inline import InlineCrew
from degas_zmq.api.regression import await_shards
from degas_zmq.api.supply import supplied, work_bytes
from degas_zmq.data.catalog import Summary, open_source
from degas_zmq.engine.master import Work
from degas_zmq.engine.program import Run, State, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.runs.admission import Admission
from degas_zmq.runs.checkpoint import Checkpoint, Identity, other_problem
from degas_zmq.runs.config import Config
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.regression.model import SavedModel, feature_names, save_model
from degas_zmq.runs.regression.planning import Planned, census_of_continuum, make_plan
from degas_zmq.runs.regression.targets import Census


class RegressionSubject:
    """Its problem is known once the shards have been read, which workers may have to do."""

    def __init__(self, config: Config, note: Callable[[str], None]) -> None:
        self.config = config
        self.problem: Identity = {}
        self.splitting: Identity = {"method": config.model.method, "blocks": config.model.blocks}
        self.catalog = open_source(config.read, config.settings.seed)
        self.survey = self.catalog.survey()
        self.summary: Summary | None = None
        self.planned: Planned | None = None
        self._note = note
        self._noted: set[str] = set()

    @contextmanager
    def work(self, crew: Crew, admission: Admission) -> Iterator[Work]:
        config = self.config
        nobody_counts = not crew.is_open and not config.settings.shapes_updates
        direct = nobody_counts or isinstance(crew, InlineCrew)
        limit = config.read.max_gigabytes
        program = partial(self._program, admission, work_bytes(crew, limit), direct)
        with supplied(
            self.catalog, crew, program, scratch=config.run.scratch, max_gigabytes=limit
        ) as work:
            assert work.supply is not None
            for shard, report in work.supply.reports.items():
                self.survey.add(shard, report)
            if len(work.supply.reports) == len(self.catalog.sizes):
                self._settle_early(admission)
            self._tell(self.catalog.notes)
            yield work

    def save(self, folder: RunFolder, state: State) -> dict[str, Any]:
        assert self.summary is not None and self.planned is not None
        fits, options, planned = Fits.from_state(state), self.config.model, self.planned
        names, of_path = feature_names(self.summary), {}
        if options.on_path or options.cv:
            from degas_zmq.runs.regression.path import save_path

            of_path = save_path(folder, fits, planned, self.config, names)
        chosen = of_path.get("path_index", 0)
        models = fits.coefficients(chosen)
        gaps = fits.table("gap")
        missing = np.isnan(gaps[0, :, chosen])  # classes that an interruption came before
        for row in np.flatnonzero(missing & planned.plan.intercept).tolist():
            weights = planned.weight_of_classes()
            models[row, -1] = np.log(weights[row] / np.delete(weights, row).sum())
        models = models[0] if len(models) == 1 else models
        model = SavedModel(
            problem=planned.targets.problem,
            coef=models[..., :-1],
            intercept=models[..., -1],
            feature_names=names,
            classes=planned.targets.classes,
            positive=options.positive or [],
            schema=self.summary.schema,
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

    def _settle_early(self, admission: Admission) -> None:
        """The master has read the data itself, so bad input need not wait for a worker."""
        self.summary = summary = self.survey.finish()
        census = Census.of(summary)
        if census is not None or self.config.model.positive is None:
            self._settle(summary, census, admission)
            if self.config.model.cv and admission.checkpoint is None:
                return  # the folds may yet be refused, and that takes a sweep
            if not admission.is_unconfirmed:
                admission.grant(self.config)

    def _settle(self, summary: Summary, census: Census | None, admission: Admission) -> Planned:
        notes = list(summary.notes)
        self.planned = planned = make_plan(self.config, summary, census, notes)
        self._tell(notes)
        if summary.single_file and _has_dealt_folds(admission.checkpoint):
            self.planned = planned = replace(planned, dealing="dealt")
        model = replace(self.config.model, problem=planned.targets.problem)
        self.config = replace(self.config, model=model)
        self.problem = _identity(self.config, summary, planned)
        admission.compare(self.problem, self.splitting)
        return planned

    def _program(self, admission: Admission, room: int, direct: bool, run: Run) -> Steps[bool]:
        yield from await_shards(self.survey)
        self.catalog.check_unchanged()
        self.summary = summary = self.summary or self.survey.finish()
        data = Data.of(summary, run, room, direct=direct)
        options, planned = self.config.model, self.planned
        if planned is None:
            census = Census.of(summary)
            if census is None and options.positive is not None:
                census = yield from census_of_continuum(data, options)
            planned = self._settle(summary, census, admission)
        if options.cv:
            from degas_zmq.runs.regression.folds import with_folds

            self.planned = planned = yield from with_folds(planned, data, self.config)
        plan = replace(planned.plan, direct=direct)
        if admission.is_unconfirmed:
            yield from _confirm(Fitting(data, plan, run), admission)
        if not admission.grant(self.config):
            return True
        converged = yield from Fitting(data, plan, run).fit_all()
        try:
            self.catalog.check_unchanged()
        except InputError as change:  # every shard that was read again was the same
            run.warn(f"the model is of the data as it was at the start: {change}")
        return converged

    def _tell(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._noted:
                self._noted.add(note)
                self._note(note)


def _confirm(fitting: Fitting, admission: Admission) -> Steps[None]:
    """A checkpoint of format 1 knows its data by bytes that are no longer made.

    Its objectives stand in for them. Models without features would confirm nothing, so those go.
    """
    assert admission.state is not None
    saved = Fits.from_state(admission.state)
    if not (yield from fitting.confirms(saved)):
        raise other_problem("data, targets or weights")
    if not any((model.indices < saved.width - 1).any() for model in saved.models):
        admission.state = None


def _has_dealt_folds(checkpoint: Checkpoint | None) -> bool:
    """Format 1 dealt the folds of a file of any length, and a resumed run must keep them."""
    if checkpoint is None:
        return False
    return checkpoint.has_old_digests or checkpoint.problem.get("folds") == "dealt"


def _identity(config: Config, summary: Summary, planned: Planned) -> Identity:
    """All that decides the optimum. The seed deals the folds."""
    options, plan = config.model, planned.plan
    penalties: Identity = {"l1_frac" if plan.relative else "l1": list(plan.l1), "l2": [options.l2]}
    if options.on_path:  # by its ends, since the last bits between them depend on the platform
        penalties = {"path": len(plan.l1), "path_ratio": plan.l1[-1], "l2": [options.l2]}
    if options.cv:
        penalties |= {"cv": options.cv, "cv_rule": options.cv_rule or "min"}
    positive = _digest(*(target.positive for target in plan.targets))
    census = planned.targets.census
    if census is not None and np.isnan(census.stored[-1]):  # it has only the labels that are named
        positive += _digest(census.stored[:-1][planned.factors[:-1] != planned.factors[-1]])
    is_balanced = options.class_weight == ["balanced"]  # its factors' last bits depend on the parts
    by_class = "balanced" if is_balanced else _digest(plan.class_weights and planned.factors)
    return {
        "seed": config.settings.seed,
        "data": summary.features_digest,
        "problem": plan.loss,
        **penalties,
        "targets": f"{summary.targets_digest} {positive}",
        "weights": f"{summary.weights_digest} {by_class}",
        "folds": planned.dealing if options.cv else None,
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
