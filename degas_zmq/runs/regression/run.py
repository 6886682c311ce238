"""Ties the fit of a regression to a run's folder: to its checkpoint, its notes and its files.

All that can refuse the input comes before the takeover of the folder.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xxhash
from msgspec.structs import replace

from degas_zmq.data.catalog import Catalog, open_source
from degas_zmq.data.shards.survey import Summary
from degas_zmq.engine.board import ROOM_BYTES
from degas_zmq.engine.master import Work
from degas_zmq.engine.program import State, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.losses import loss_class
from degas_zmq.launch.base import Launcher
from degas_zmq.model.fitted import FittedModel
from degas_zmq.model.planning import Planned
from degas_zmq.model.program import NewFitting, Regression
from degas_zmq.model.targets import named_values
from degas_zmq.runs.checkpoint import Checkpoint, Identity, cannot_resume
from degas_zmq.runs.config import Config
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.options import PAPER_METHODS
from degas_zmq.runs.regression.model_file import save_coefficients, save_model
from degas_zmq.runs.regression.spec import spec_of
from degas_zmq.runs.result import RunResult
from degas_zmq.runs.takeover import Takeover


class RegressionRun(Regression):
    """A `RunKind`. `config` gains the guessed `problem` when the plan is made.

    Without a `catalog`, the data is the files that `config` names.
    """

    takeover: Takeover

    def __init__(
        self,
        config: Config,
        note: Callable[[str], None],
        warn: Callable[[str], None],
        catalog: Catalog | None = None,
    ) -> None:
        self._notes: list[str] = []
        catalog = catalog or open_source(config.read, config.settings.seed)
        super().__init__(catalog, spec_of(config, self._notes))
        self.config = config
        self.identity: Identity = {}
        self.splitting: Identity = {"method": config.model.method, "blocks": config.model.blocks}
        if config.model.positive is not None:
            self.named_labels = named_values(config.model.positive, config.model.class_weight)
        self._note = note
        self._warn = warn
        self._noted: set[str] = set()

    @contextmanager
    def work(self, launcher: Launcher, takeover: Takeover) -> Iterator[Work]:
        config = self.config
        self.takeover = takeover
        # Newton steps may replace block updates, unless somebody expects to see updates.
        direct = not (launcher.is_open or config.settings.shapes_updates)
        limit = config.read.max_gigabytes
        self.catalog.check_room(max(launcher.node_processes - 1, 1))
        with self.loaded(
            launcher, direct=direct, scratch=config.run.scratch, max_gigabytes=limit
        ) as work:
            self._tell(self.catalog.outline.notes)
            is_papers = config.model.method in PAPER_METHODS  # their tasks carry long vectors
            yield replace(work, board_bytes=ROOM_BYTES if is_papers else 0)

    def on_plan(self, *, is_early: bool) -> None:
        """Compare what the plan solves with the checkpoint."""
        planned, takeover = self.planned, self.takeover
        if self.spec.start is not None and planned.plan.start is None:
            raise InputError("--warm-start names a run with none of these features; give another")
        self._tell([*planned.notes, *self._notes, *planned.cautions])
        for warning in self.summary.warnings:
            self._warn(warning)
        self.deals_folds |= self.summary.single_file and _has_dealt_folds(takeover.checkpoint)
        model = replace(self.config.model, problem=planned.targets.problem)
        self.config = config = replace(self.config, model=model)
        self.identity = _identity(config, self.summary, planned, dealt=self.deals_folds)
        # The offsets hold the exposure's logarithm, whose last bit depends on the processor.
        takeover.compare(self.identity, self.splitting, "offsets" if config.read.exposure else None)
        checks_folds = model.cv and takeover.checkpoint is None
        checks_targets = loss_class(planned.plan.loss).domain
        if is_early and not (checks_folds or checks_targets or takeover.is_unconfirmed):
            takeover.complete(config)  # each of those three takes a sweep

    def begin(self, new_fitting: NewFitting | None) -> Steps[bool]:
        takeover = self.takeover
        checks_targets = loss_class(self.planned.plan.loss).domain
        if takeover.is_unconfirmed:
            if new_fitting is None:
                raise cannot_resume(takeover.doubt or "digests of the data")
            yield from _confirm(new_fitting(), takeover)
        if checks_targets and new_fitting is None:
            takeover.postpone(self.config)
        elif checks_targets and new_fitting is not None:  # before --overwrite clears the folder
            yield from new_fitting().check_targets()
        return takeover.complete(self.config)

    def save(self, folder: RunFolder, state: State, result: RunResult) -> RunResult:
        options, planned = self.config.model, self.planned
        fits = Fits.from_state(state)
        if options.on_path or options.cv:
            names = FittedModel.of(fits, 0, planned, self.summary).feature_names
            from degas_zmq.runs.regression.path import save_path

            result = replace(result, **save_path(folder, fits, planned, self.config, names))
        chosen = result.path_index or 0
        model = FittedModel.of(fits, chosen, planned, self.summary)
        estimator = {"parameters": _parameters(model, planned)}
        model = replace(model, positive=options.positive or [], estimator=estimator)
        save_model(folder.model, model)
        save_coefficients(folder.coefficients, model)
        gaps = fits.table("gap")  # (folds, targets, penalties)
        is_whole = not np.isnan(gaps[0, :, chosen]).any()
        return replace(
            result,
            problem=model.problem,
            l1=model.l1,
            l2=model.l2,
            objective=_finite(fits.table("objective")[0, :, chosen].sum()),
            gap=_finite(np.nanmax(gaps)) if is_whole else None,  # it bounds every model's
            nonzeros=int(np.count_nonzero(model.coef)),
            method=fits.method,
        )

    def _tell(self, notes: list[str]) -> None:
        """Give each note once, though the catalog and the summary share some."""
        for note in notes:
            if note not in self._noted:
                self._noted.add(note)
                self._note(note)


def _parameters(model: FittedModel, planned: Planned) -> dict[str, Any]:
    """Return the parameters of the model's estimator that its coefficients do not show."""
    plan = planned.plan
    strength = (model.l1 + model.l2) * planned.weight
    return {
        "fit_intercept": plan.intercept,
        "standardize": plan.standardize,
        "positive": plan.nonnegative,
        "C": 1 / strength if strength else np.inf,
    }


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


def _identity(config: Config, summary: Summary, planned: Planned, *, dealt: bool) -> Identity:
    """All that decides the optimum. The seed deals the folds.

    Checkpoints hold these keys and values, so a change here stops older ones from resuming.
    """
    options = config.model
    plan, factors = planned.plan, planned.targets.factors
    penalties: Identity = {"l1_frac" if plan.relative else "l1": list(plan.l1), "l2": [options.l2]}
    if options.on_path:  # by its ends, since the last bits between them depend on the platform
        penalties = {"path": len(plan.l1), "path_ratio": plan.l1[-1], "l2": [options.l2]}
    if options.cv:
        penalties |= {"cv": options.cv, "cv_rule": options.cv_rule or "min"}
    positive = _digest(*(target.positive for target in plan.targets))
    census = planned.targets.census
    if census is not None and np.isnan(census.stored[-1]):  # it has only the labels that are named
        positive += _digest(census.stored[:-1][factors[:-1] != factors[-1]])
    is_balanced = options.class_weight == ["balanced"]  # its factors' last bits depend on the parts
    by_class = "balanced" if is_balanced else _digest(plan.class_weights and factors)
    is_bounded = plan.lower is not None or plan.upper is not None
    return {
        "seed": config.settings.seed,
        "data": summary.features_digest,
        "problem": plan.loss,
        **penalties,
        "targets": f"{summary.targets_digest} {positive}",
        "weights": f"{summary.weights_digest} {by_class}",
        "folds": ("dealt" if dealt else "hashed") if options.cv else None,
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
