"""A regression plan carried out on arrays, and what every regression's program starts with."""

from typing import Any

from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.api.calls import conclude, run_blocking
from degas_zmq.api.crews.local import local_crew
from degas_zmq.api.supply import supplied, work_bytes
from degas_zmq.data.catalog import Catalog, Survey, open_arrays
from degas_zmq.data.dataset import Matrix
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Program, Reports, Run, Steps
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.fitting import Fitting
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.plan import Plan


class Table(Struct, frozen=True):
    """Checked data in the caller's memory."""

    features: Matrix
    targets: NDArray[Any]  # numbers, (targets, samples)
    weights: Vector | None = None
    offsets: Vector | None = None

    def catalog(self, seed: int) -> Catalog:
        return open_arrays(self.features, self.targets, self.weights, seed, self.offsets)


def await_shards(survey: Survey) -> Steps[None]:
    """Give `survey` each shard's report, until all shards are loaded."""
    while reports := (yield Reports()):
        for shard, report in reports.items():
            survey.add(shard, report)


def plan_program(catalog: Catalog, plan: Plan, room: int) -> Program:
    """`room` is the bytes that a process may spend on arithmetic."""
    survey = catalog.survey()

    def program(run: Run) -> Steps[bool]:
        yield from await_shards(survey)
        data = Data.of(survey.finish(), run, room, direct=plan.direct)
        return (yield from Fitting(data, plan, run).fit_all())

    return program


def fit_plan(
    table: Table, plan: Plan, settings: Settings, workers: int, muted: str | None = None
) -> tuple[Fits, Record]:
    """Carry out `plan` with `workers` local processes, or with 0 in this one.

    Warnings that contain `muted` are not passed on.
    """
    plan = replace(plan, direct=plan.direct or not workers)
    with local_crew(settings, workers) as crew:
        catalog = table.catalog(settings.seed)
        with supplied(catalog, crew, plan_program(catalog, plan, work_bytes(crew, None))) as work:
            master = crew.new_master(work, Run(settings))
            run_blocking(crew, master)
    if muted is not None:
        master.run.warnings[:] = [text for text in master.run.warnings if muted not in text]
    conclude(master)
    if master.run.latest is None:
        raise RunError("the limit came before the first model; raise max_seconds or max_updates")
    return Fits.from_state(master.run.latest.state), master.record
