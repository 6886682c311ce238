"""A regression plan carried out on arrays, and what every regression's program starts with."""

from typing import TYPE_CHECKING, Any, Protocol

from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.batch import Values
from degas_zmq.data.catalog import Catalog, Summary, Survey, open_arrays
from degas_zmq.data.dataset import Column, Matrix
from degas_zmq.engine.master import Master
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Program, Reports, Run, Steps
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.plan import Plan
from degas_zmq.store.supply import supplied, work_bytes

if TYPE_CHECKING:
    from degas_zmq.launch.calls import Ending, Observer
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


def fit_plan(
    source: Source,
    plan: Plan,
    settings: Settings,
    workers: int | str,
    muted: str | None = None,
    observer: "Observer | None" = None,
    threads: int = 1,
) -> tuple[Fits, Record]:
    """Carry out `plan` with `workers` local processes, with 0 on `threads`, or with "dask".

    Warnings that contain `muted` are not passed on.
    """
    # The command imports this module too, and has no use for these.
    from degas_zmq.launch.calls import conclude, run_blocking
    from degas_zmq.launch.dask import current_client
    from degas_zmq.launch.local import local_pool

    digested = observer is not None and observer.needs_digests
    master: Master | Ending
    if isinstance(workers, str):
        spread = source.spread(current_client(), settings.seed, digested)
        master = spread.fit(replace(plan, direct=True), settings, observer)
    else:
        plan = replace(plan, direct=plan.direct or not workers)
        with local_pool(settings, workers, threads=threads) as pool:
            catalog = source.catalog(settings.seed, digested)
            program = plan_program(catalog, plan, work_bytes(pool, None), observer)
            with supplied(catalog, pool, program) as work:
                master = pool.new_master(work, Run(settings))
                run_blocking(pool, master, observer)
    if muted is not None:
        master.run.warnings[:] = [text for text in master.run.warnings if muted not in text]
    conclude(master)
    if master.run.latest is None:
        raise RunError("the limit came before the first model; raise max_seconds or max_updates")
    return Fits.from_state(master.run.latest.state), master.record
