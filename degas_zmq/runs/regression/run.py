"""A run of a regression: from its data and options to a plan, and from the fits to its model.

The plan depends on the labels, so it is made once all shards have been read. If the master has read
them itself, that is before any worker is needed; otherwise it is the program's first step. Either
way, all that can refuse the input comes before the takeover of the folder.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xxhash
from msgspec.structs import replace

from degas_zmq.data.catalog import Summary, open_source
from degas_zmq.engine.board import ROOM_BYTES
from degas_zmq.engine.master import Work
from degas_zmq.engine.program import Run, State, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.losses import loss_class
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.launch.base import Launcher
from degas_zmq.launch.regression import await_shards
from degas_zmq.runs.checkpoint import Checkpoint, Identity, cannot_resume
from degas_zmq.runs.config import Config
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.options import PAPER_METHODS
from degas_zmq.runs.regression.model import SavedModel, feature_names, save_model
from degas_zmq.runs.regression.planning import Planned, census_of_continuum, make_plan
from degas_zmq.runs.regression.targets import Census
from degas_zmq.runs.result import RunResult
from degas_zmq.runs.takeover import Takeover
from degas_zmq.store.supply import supplied, work_bytes


class RegressionRun:
    """A `RunKind`. `config` gains the guessed `problem` when the plan is made."""

    def __init__(self, config: Config, note: Callable[[str], None]) -> None:
        self.config = config
        self.identity: Identity = {}
        self.splitting: Identity = {"method": config.model.method, "blocks": config.model.blocks}
        self.catalog = open_source(config.read, config.settings.seed)
        self.survey = self.catalog.survey()
        self.summary: Summary | None = None
        self.planned: Planned | None = None
        self._note = note
        self._noted: set[str] = set()

    @contextmanager
    def work(self, launcher: Launcher, takeover: Takeover) -> Iterator[Work]:
        config = self.config
        # Newton steps may replace block updates, unless somebody expects to see updates.
        expects_updates = launcher.is_open or config.settings.shapes_updates
        direct = launcher.transport == "inline" or not expects_updates
        limit = config.read.max_gigabytes
        program = partial(self._program, takeover, work_bytes(launcher, limit), direct)
        with supplied(
            self.catalog, launcher, program, scratch=config.run.scratch, max_gigabytes=limit
        ) as work:
            assert work.supply is not None
            for shard, report in work.supply.reports.items():
                self.survey.add(shard, report)
            if len(work.supply.reports) == len(self.catalog.sizes):
                self._plan_early(takeover)
            self._tell(self.catalog.notes)
            is_papers = config.model.method in PAPER_METHODS  # their tasks carry long vectors
            yield replace(work, board_bytes=ROOM_BYTES if is_papers else 0)

    def save(self, folder: RunFolder, state: State, result: RunResult) -> RunResult:
        assert self.summary is not None and self.planned is not None
        options, planned = self.config.model, self.planned
        fits = Fits.from_state(state)
        names = feature_names(self.summary)
        if options.on_path or options.cv:
            from degas_zmq.runs.regression.path import save_path

            result = replace(result, **save_path(folder, fits, planned, self.config, names))
        chosen = result.path_index or 0
        models = fits.coefficients(chosen)
        gaps = fits.table("gap")  # (folds, targets, penalties)
        missing = np.isnan(gaps[0, :, chosen])  # classes that an interruption came before
        for row in np.flatnonzero(missing & planned.plan.intercept).tolist():
            weights = planned.weight_of_classes()
            models[row, -1] = np.log(weights[row] / np.delete(weights, row).sum())  # the log-odds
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
            loss_options=dict(planned.plan.loss_options),
        )
        save_model(folder, model)
        return replace(
            result,
            problem=model.problem,
            l1=model.l1,
            l2=model.l2,
            objective=_finite(fits.table("objective")[0, :, chosen].sum()),
            gap=None if missing.any() else _finite(np.nanmax(gaps)),  # it bounds every model's
            nonzeros=int(np.count_nonzero(model.coef)),
            method=fits.method,
        )

    def _plan_early(self, takeover: Takeover) -> None:
        """The master has read the data itself, so bad input need not wait for a worker."""
        self.summary = summary = self.survey.finish()
        census = Census.of(summary)
        if census is None and self.config.model.positive is not None:
            return  # counting those labels takes a sweep
        planned = self._plan(summary, census, takeover)
        checks_folds = self.config.model.cv and takeover.checkpoint is None
        checks_targets = loss_class(planned.plan.loss).domain
        if not (checks_folds or checks_targets or takeover.is_unconfirmed):  # each takes a sweep
            takeover.complete(self.config)

    def _plan(self, summary: Summary, census: Census | None, takeover: Takeover) -> Planned:
        """Make the plan, and compare what it solves with the checkpoint."""
        notes = list(summary.notes)
        self.planned = planned = make_plan(self.config, summary, census, notes)
        self._tell(notes)
        if summary.single_file and _has_dealt_folds(takeover.checkpoint):
            self.planned = planned = replace(planned, dealing="dealt")
        model = replace(self.config.model, problem=planned.targets.problem)
        self.config = replace(self.config, model=model)
        self.identity = _identity(self.config, summary, planned)
        # The offsets hold the exposure's logarithm, whose last bit depends on the processor.
        rounded = "offsets" if self.config.read.exposure else None
        takeover.compare(self.identity, self.splitting, rounded)
        return planned

    def _program(self, takeover: Takeover, room: int, direct: bool, run: Run) -> Steps[bool]:
        """Returns whether all models converged. `room` is a process's bytes for arithmetic."""
        yield from await_shards(self.survey)
        self.catalog.check_unchanged()
        self.summary = summary = self.summary or self.survey.finish()
        data = Data.of(summary, run, room, direct=direct)
        options, planned = self.config.model, self.planned
        if planned is None:
            census = Census.of(summary)
            if census is None and options.positive is not None:
                census = yield from census_of_continuum(data, options)
            planned = self._plan(summary, census, takeover)
        if options.cv:
            from degas_zmq.runs.regression.folds import with_folds

            self.planned = planned = yield from with_folds(planned, data, self.config)
        plan = replace(planned.plan, direct=direct)
        if takeover.is_unconfirmed:
            yield from _confirm(Fitting(data, plan, run), takeover)
        if loss_class(plan.loss).domain:  # before --overwrite clears the folder
            yield from Fitting(data, plan, run).check_targets()
        if not takeover.complete(self.config):
            return True
        converged = yield from Fitting(data, plan, run).fit_all()
        try:
            self.catalog.check_unchanged()
        except InputError as change:  # every shard that was read again was the same
            run.warn(f"the model is of the data as it was at the start: {change}")
        return converged

    def _tell(self, notes: list[str]) -> None:
        """Each note once, though the catalog and the summary share some."""
        for note in notes:
            if note not in self._noted:
                self._noted.add(note)
                self._note(note)


def _confirm(fitting: Fitting, takeover: Takeover) -> Steps[None]:
    """A checkpoint of format 1 knows its data by bytes that are no longer made.

    Its objectives stand in for them. Models without features would confirm nothing, so those go.
    The objectives also settle a takeover's doubt.
    """
    assert takeover.state is not None
    saved = Fits.from_state(takeover.state)
    if not (yield from fitting.confirms(saved)):
        raise cannot_resume(takeover.doubt or "data, targets or weights")
    if takeover.doubt is None and not any(
        (model.indices < saved.width - 1).any() for model in saved.models
    ):
        takeover.state = None


def _has_dealt_folds(checkpoint: Checkpoint | None) -> bool:
    """Format 1 dealt the folds of a file of any length, and a resumed run must keep them."""
    if checkpoint is None:
        return False
    return checkpoint.has_old_digests or checkpoint.identity.get("folds") == "dealt"


def _identity(config: Config, summary: Summary, planned: Planned) -> Identity:
    """All that decides the optimum. The seed deals the folds.

    Checkpoints hold these keys and values, so a change here stops older ones from resuming.
    """
    options = config.model
    plan = planned.plan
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
    is_bounded = plan.lower is not None or plan.upper is not None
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
        **plan.loss_options,
        "offsets": summary.offsets_digest,
        "groups": None if plan.groups is None else _digest(plan.groups),
        "bounds": [_digest(plan.lower), _digest(plan.upper)] if is_bounded else None,
    }


def _digest(*arrays: Any) -> str:
    digest = xxhash.xxh3_128()
    for array in arrays:
        digest.update(b"" if array is None else np.ascontiguousarray(array, np.float64).data)
    return digest.hexdigest()


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
