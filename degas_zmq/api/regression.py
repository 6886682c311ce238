"""A regression plan and its data as a master's work."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import asdict, replace

from degas_zmq.api.calls import conclude, run_blocking
from degas_zmq.api.crew import Crew, InlineCrew, local_crew
from degas_zmq.data.dataset import Matrix
from degas_zmq.data.store import Store, fill, plan_layout, shared_buffer
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import File, Job
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.glm.design import Indices
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.fitting import fit
from degas_zmq.glm.plan import Plan
from degas_zmq.resources import usable_cores
from degas_zmq.transports.storage import fingerprint


def shuffled(count: int, seed: int) -> Indices:
    """A seeded permutation that no library version changes, so a checkpoint's blocks stay its own.

    It sorts the outputs of the SplitMix64 generator.
    """
    z = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z += np.uint64(seed * 0xD1B54A32D192ED03 % 2**64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.argsort(z ^ (z >> np.uint64(31)))


@contextmanager
def regression_work(
    matrix: Matrix,
    plan: Plan,
    crew: Crew,
    seed: int,
    path: Path | None = None,
    sources: Sequence[File] = (),
) -> Iterator[Work]:
    """Converts the data once, into `path` if workers on other machines are to map it."""
    layout, order = plan_layout(matrix), shuffled(matrix.shape[0], seed)
    alone, threads = isinstance(crew, InlineCrew), min(usable_cores(), 8)
    with ExitStack() as stack:
        if alone:
            buffer, name = np.zeros(layout.nbytes, np.uint8), ""
        else:
            buffer, name = stack.enter_context(shared_buffer(layout.nbytes, path, threads))
        store = Store(buffer, layout)
        fill(store, matrix, order, threads)
        del matrix
        data = File(name, buffer.size, fingerprint(buffer))
        program = partial(fit, store, order, replace(plan, direct=plan.direct or alone))
        yield Work(Job("regression", asdict(layout), data, list(sources)), program, buffer)


def fit_plan(
    matrix: Matrix, plan: Plan, settings: Settings, workers: int, muted: str | None = None
) -> tuple[Fits, Record]:
    """Carry out `plan` with `workers` local processes, or with 0 in this one.

    Warnings that contain `muted` are not passed on.
    """
    with (
        local_crew(settings, workers) as crew,
        regression_work(matrix, plan, crew, settings.seed) as work,
    ):
        master = crew.new_master(work, Run(settings))
        run_blocking(crew, master)
    if muted is not None:
        master.run.warnings[:] = [text for text in master.run.warnings if muted not in text]
    conclude(master)
    if master.run.latest is None:
        raise RunError("the limit came before the first model; raise max_seconds or max_updates")
    return Fits.from_state(master.run.latest.state), master.record
