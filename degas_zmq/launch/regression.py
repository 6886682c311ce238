"""A regression plan carried out on arrays, and what every regression's program starts with."""

from typing import TYPE_CHECKING, Any, Protocol

from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.batch import Values
from degas_zmq.data.catalog import Catalog, Summary, Survey, open_arrays
from degas_zmq.data.dataset import Column, Matrix
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Program, Reports, Run, Steps
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.plan import Plan

if TYPE_CHECKING:
    from degas_zmq.launch.calls import Observer
    from degas_zmq.launch.dask.regression import ClusterShards


class Source(Protocol):
    """Checked data, for workers on this machine or on a Dask cluster."""

    def catalog(self, seed: int, digested: bool) -> Catalog: ...

    def spread(self, client: Any, seed: int, digested: bool) -> "ClusterShards": ...


class Table(Struct, frozen=True):
    """Checked data in the caller's memory."""

    features: Matrix | list[Values]  # of a frame: an entry for each of `columns`
    targets: NDArray[Any]  # numbers, (targets, samples)
    weights: Vector | None = None
    columns: list[Column] | None = None
    offsets: Vector | None = None

    def catalog(self, seed: int, digested: bool = False) -> Catalog:
        arrays = self.features, self.targets, self.weights
        return open_arrays(
            *arrays, seed, columns=self.columns, digested=digested, offsets=self.offsets
        )

    def spread(self, client: Any, seed: int, digested: bool) -> "ClusterShards":
        from degas_zmq.launch.dask.regression import scatter

        return scatter(client, self.catalog(seed, digested))


def await_shards(survey: Survey) -> Steps[None]:
    """Give `survey` each shard's report, until all shards are loaded."""
    while reports := (yield Reports()):
        for shard, report in reports.items():
            survey.add(shard, report)


def plan_program(
    catalog: Catalog, plan: Plan, room: int, observer: "Observer | None" = None
) -> Program:
    """The method that reads the shards, and then carries out `plan`.

    `room` is the bytes that a process may spend on arithmetic.
    """
    survey = catalog.survey()

    def program(run: Run) -> Steps[bool]:
        yield from await_shards(survey)
        summary: Summary = survey.finish()
        if observer is not None:
            run.restored = observer.restore(summary, plan)
        data = Data.of(summary, run, room, direct=plan.direct)
        return (yield from Fitting(data, plan, run).fit_all())

    return program
