"""The workers of a call from Python."""

from degas_zmq.api.crews.base import Crew
from degas_zmq.api.crews.inline import InlineCrew
from degas_zmq.api.work import OperatorSource
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError


def local_crew(settings: Settings, workers: int, operator: OperatorSource | None = None) -> Crew:
    """The crew of a call from Python: `workers` processes, or with 0 the calling one."""
    if (settings.min_workers or 0) > max(workers, 1):
        raise InputError(f"min_workers is {settings.min_workers}; give at most workers, {workers}")
    if not workers:
        return InlineCrew(operator)
    from degas_zmq.api.crews.zeromq import ZmqCrew

    return ZmqCrew(workers, operator)
