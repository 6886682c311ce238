"""Carries out an estimator's fit: it chooses the workers, and runs the one program on them."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.data.shards.survey import Summary
from degas_zmq.engine.program import Run, Steps
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.estimators.checks import count, for_estimators, warn
from degas_zmq.estimators.training import TrainingRows
from degas_zmq.estimators.watching import Watcher, checkpoint_folder
from degas_zmq.glm.fits import Fits
from degas_zmq.launch.dask import wants_dask
from degas_zmq.launch.local import default_workers, launcher_for
from degas_zmq.model.fitted import FittedModel
from degas_zmq.model.planning import Planned
from degas_zmq.model.program import NewFitting, Regression
from degas_zmq.model.spec import ModelSpec

STALL_WARNING = "without progress: "  # the solver's words; a ConvergenceWarning takes their place


class Solution(Struct, frozen=True):
    """All models of a fit, with what they were planned from."""

    fits: Fits
    planned: Planned
    summary: Summary
    rows: TrainingRows
    record: Record
    stall: str | None  # the likely cause, if a model stopped making progress

    def model(self, penalty: int) -> FittedModel:
        model = FittedModel.of(self.fits, penalty, self.planned, self.summary)
        return replace(model, schema=self.rows.schema(model.schema))


class _Watched(Regression):
    """A fit that a watcher may resume."""

    def __init__(self, rows: TrainingRows, spec: ModelSpec, run: Run, watcher: Watcher | None):
        super().__init__(rows.catalog, spec)
        self.weight_unit = rows.weight_unit
        self.run = run
        self.watcher = watcher

    def begin(self, new_fitting: NewFitting | None) -> Steps[bool]:
        yield from ()
        if self.watcher is not None:
            self.run.restored = self.watcher.restore(self.summary, self.planned)
        return True


def solve(model: Any, rows: TrainingRows, spec: ModelSpec, tol: float) -> Solution:
    """Fit `spec` to `rows`, with the workers, the checkpoint and the display of the estimator."""
    run = Run(Settings(tol=tol, seed=rows.seed))
    workers, threads = model.workers, 1
    if workers is None:
        workers, threads = default_workers(rows.catalog.values)
    elif not wants_dask(workers):
        workers = count(workers, "workers", 0)
    spec = replace(spec, classes=rows.classes, target_count=int(np.prod(rows.target_shape)))
    with ExitStack() as stack:
        watcher = None
        if count(model.verbose, "verbose", 0) or model.checkpoint is not None:
            folder = checkpoint_folder(model.checkpoint)
            watcher = stack.enter_context(Watcher(model, rows, folder))
        regression = _Watched(rows, spec, run, watcher)
        launcher = stack.enter_context(launcher_for(run.settings, workers, threads=threads))
        master = launcher.new_master(stack.enter_context(regression.loaded(launcher)), run)
        launcher.observe(master, watcher)
    stall = None
    for text in [*master.run.warnings, *(watcher.warnings if watcher else [])]:
        if STALL_WARNING in text:
            stall = for_estimators(text.partition(STALL_WARNING)[2])
        else:
            warn(text, RuntimeWarning)
    if master.error is not None:
        raise master.error
    if master.run.latest is None:
        raise RunError("the fit ended before its first model")
    for text in regression.planned.cautions:
        warn(for_estimators(text), UserWarning)
    fits = Fits.from_state(master.run.latest.state)
    return Solution(fits, regression.planned, regression.summary, rows, master.record, stall)
