"""The one program of a regression: survey the shards, plan, make the folds, and fit.

The plan depends on the labels, so it is made once all shards have been read. If this process has
read them, that is before any worker is needed; otherwise it is the master's first step. On Dask the
master is elsewhere, so the caller plans, and the master is sent only `fit_program`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from degas_zmq.data.catalog import Catalog
from degas_zmq.data.shards.survey import Summary, Survey
from degas_zmq.data.slabs import Slab
from degas_zmq.engine.master import Work
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Reports, Run, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.labels import LabelTask, LabelTotals
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.tasks import sweep
from degas_zmq.launch.base import Launcher, OnSlabs
from degas_zmq.model.folds import LabelSweep, are_dealt, check_random_folds, with_folds
from degas_zmq.model.memory import Memory
from degas_zmq.model.planning import Planned, make_plan
from degas_zmq.model.spec import Folding, ModelSpec
from degas_zmq.model.targets import Census

NewFitting = Callable[[], Fitting]


class Regression:
    """Fits `spec` to the data of `catalog`. A subclass may act in `on_plan` and `begin`."""

    summary: Summary  # once the shards have been read, as is the next
    planned: Planned
    deals_folds = False
    named_labels: Vector = np.empty(0)  # of a continuum: those that the options name, ascending
    weight_unit = 1.0  # as in `make_plan`

    def __init__(self, catalog: Catalog, spec: ModelSpec) -> None:
        self.catalog = catalog
        self.spec = spec
        self._survey = catalog.survey()
        self._is_surveyed = False
        self._is_planned = False
        self._memory: Memory | None = None  # unknown where the master is elsewhere

    def on_plan(self, *, is_early: bool) -> None:
        """Act on the plan, which has no folds yet. It `is_early` if no worker was needed."""

    def begin(self, new_fitting: NewFitting | None) -> Steps[bool]:
        """Take the last steps before the fit, and return whether it is still wanted.

        `new_fitting` is None where the master is elsewhere, and then nothing may be yielded.
        """
        yield from ()
        return True

    @contextmanager
    def loaded(
        self,
        launcher: Launcher,
        *,
        direct: bool = False,
        scratch: str | None = None,
        max_gigabytes: float | None = None,
    ) -> Iterator[Work]:
        """Give the master's work, with the shards set up for `launcher`. `direct` is `Plan`'s."""
        direct |= launcher.prefers_direct
        with launcher.supplied(self.catalog, scratch, max_gigabytes) as supply:
            if supply.on_slabs is None:
                shard_bytes = sum(self.catalog.sizes) if scratch is None else 0
                self._memory = Memory(max_gigabytes, launcher.node_processes, shard_bytes)
            for shard, report in supply.reports.items():
                self._survey.add(shard, report)
            if len(supply.reports) == len(self.catalog.sizes):
                self._finish_survey()
                if self.summary.labels is not None or self.spec.positive is None:
                    self._plan(Census.of(self.summary, self.spec.classes), is_early=True)
            if supply.on_slabs is None:
                program = partial(self._program, supply.room, direct)
            else:
                sweeps = partial(_sweep_slabs, supply.on_slabs, self.summary.settlement)
                plan = replace(_without_master(self._prepare(sweeps)), direct=direct)
                _without_master(self.begin(None))
                program = partial(fit_program, self.summary, plan, supply.room)
            yield replace(supply.work, program=program)

    def _finish_survey(self) -> None:
        if not self._is_surveyed:
            self._is_surveyed = True
            self.summary = self._survey.finish()

    def _plan(self, census: Census | None, *, is_early: bool) -> None:
        self._is_planned = True
        self.planned = make_plan(self.spec, self.summary, census, self.weight_unit, self._memory)
        folds = self.spec.folds
        if isinstance(folds, Folding) and folds.kind == "random":
            check_random_folds(self.planned.targets, self.summary.rows, folds.count)
        self.deals_folds = are_dealt(self.summary)
        self.on_plan(is_early=is_early)

    def _prepare(self, sweeps: LabelSweep) -> Steps[Plan]:
        """Complete the plan with all that takes a sweep."""
        if not self._is_planned:
            census = Census.of(self.summary, self.spec.classes)
            if census is None and self.spec.positive is not None:  # too many labels to list
                totals = yield from sweeps(LabelTotals(labels=self.named_labels))
                census = Census.of_continuum(self.named_labels, totals)
            self._plan(census, is_early=False)
        self.planned = yield from with_folds(
            self.planned, self.spec, self.summary.rows, sweeps, dealt=self.deals_folds
        )
        return self.planned.plan

    def _program(self, room: int, direct: bool, run: Run) -> Steps[bool]:
        """Return whether all models converged. `room` is a process's bytes for arithmetic."""
        yield from await_shards(self._survey)
        self.catalog.check_unchanged()
        self._finish_survey()
        data = Data.of(self.summary, run, room, direct=direct)
        plan = yield from self._prepare(partial(_sweep_shards, data))
        new_fitting = partial(Fitting, data, replace(plan, direct=direct), run)
        if not (yield from self.begin(new_fitting)):
            return True
        converged = yield from new_fitting().fit_all()
        try:
            self.catalog.check_unchanged()
        except InputError as change:  # every shard that was read again was the same
            run.warn(f"the model is of the data as it was at the start: {change}")
        return converged


def await_shards(survey: Survey | None) -> Steps[None]:
    """Wait until all shards are loaded, and give `survey` each one's report."""
    while reports := (yield Reports()):
        if survey is not None:
            for shard, report in reports.items():
                survey.add(shard, report)


def fit_program(summary: Summary, plan: Plan, room: int, run: Run) -> Steps[bool]:
    """Carry out a finished plan, on shards that have been surveyed."""
    yield from await_shards(None)
    data = Data.of(summary, run, room, direct=plan.direct)
    return (yield from Fitting(data, plan, run).fit_all())


def _sweep_shards(data: Data, task: LabelTask) -> Steps[Vector]:
    results = yield from sweep(data.context, task, data.division.for_sweep())
    return task.joined([result for (result,) in results])


def _sweep_slabs(on_slabs: OnSlabs, settlement: bytes, task: LabelTask) -> Steps[Vector]:
    yield from ()
    return task.joined(on_slabs(settlement, partial(_of_slabs, task)))


def _of_slabs(task: LabelTask, slabs: list[Slab]) -> Vector:
    return task.of(Chunk.of_slabs(slabs))


def _without_master(steps: Steps[Any]) -> Any:
    """Return the value of steps that yield no command."""
    try:
        command = next(steps)
    except StopIteration as end:
        return end.value
    raise AssertionError(f"{command} needs a master")
