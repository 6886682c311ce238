"""A regression from Python: the call on which every estimator's `fit` rests."""

from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.launch.calls import Observer, conclude
from degas_zmq.launch.local import launcher_for
from degas_zmq.launch.regression import Source


def fit_plan(
    source: Source,
    plan: Plan,
    settings: Settings,
    workers: int | str,
    muted: str | None = None,
    observer: Observer | None = None,
    threads: int = 1,
) -> tuple[Fits, Record]:
    """Carry out `plan` with `workers` local processes, with 0 on `threads`, or with "dask".

    Warnings that contain `muted` are not passed on.
    """
    with launcher_for(settings, workers, threads=threads) as launcher:
        master = launcher.fit(source, plan, settings, observer)
    if muted is not None:
        master.run.warnings[:] = [text for text in master.run.warnings if muted not in text]
    conclude(master)
    if master.run.latest is None:
        raise RunError("the limit came before the first model; raise max_seconds or max_updates")
    return Fits.from_state(master.run.latest.state), master.record
