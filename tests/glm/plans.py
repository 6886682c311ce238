"""Carries out a `Plan` on arrays, for tests and benchmarks that set what no option can."""

from typing import NamedTuple

from msgspec.structs import replace

from degas_zmq.data.catalog import open_batch
from degas_zmq.data.in_memory import Vectors, read_matrix
from degas_zmq.engine.program import Run
from degas_zmq.errors import RunError
from degas_zmq.glm.fits import Fits
from degas_zmq.launch.calls import conclude
from degas_zmq.launch.local import launcher_for
from degas_zmq.model.program import await_shards, fit_program


def open_arrays(matrix, targets, weights, seed, *, offsets=None):
    """`targets` is (targets, samples)."""
    return open_batch(*read_matrix(matrix, Vectors(targets, weights, offsets)), seed)


class Table(NamedTuple):
    features: object
    targets: object
    weights: object = None
    offsets: object = None

    def catalog(self, seed):
        return open_arrays(self.features, self.targets, self.weights, seed, offsets=self.offsets)


def plan_program(catalog, plan, room):
    survey = catalog.survey()

    def program(run):
        yield from await_shards(survey)
        return (yield from fit_program(survey.finish(), plan, room, run))

    return program


def fit_plan(table, plan, settings, workers, threads=1):
    """Returns the fits and the master's record."""
    catalog = table.catalog(settings.seed)
    with (
        launcher_for(settings, workers, threads=threads) as launcher,
        launcher.supplied(catalog, None, None) as supply,
    ):
        plan = replace(plan, direct=plan.direct or launcher.prefers_direct)
        work = replace(supply.work, program=plan_program(catalog, plan, supply.room))
        master = launcher.new_master(work, Run(settings))
        launcher.observe(master)
    conclude(master)
    if master.run.latest is None:
        raise RunError("the limit came before the first model")
    return Fits.from_state(master.run.latest.state), master.record
