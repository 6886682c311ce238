"""Running a master for a Python caller, whose threads, handlers and loop stay as they are."""

import threading
import warnings

from degas_zmq.api.crews.base import Crew
from degas_zmq.api.crews.inline import InlineCrew
from degas_zmq.engine.master import Master


def run_blocking(crew: Crew, master: Master) -> None:
    """Serve to the end, on a thread of its own: the caller's may be running a loop already."""
    if isinstance(crew, InlineCrew):
        return crew.run(master, lambda now: None)
    interrupted = threading.Event()
    errors: list[BaseException] = []

    def watch(now: float) -> None:
        if interrupted.is_set():
            master.finish("interrupted", now)

    def serve() -> None:
        try:
            crew.run(master, watch)
        except BaseException as error:
            errors.append(error)
        finally:
            ended.set()

    ended = threading.Event()
    thread = threading.Thread(target=serve, name="degas-master")
    thread.start()
    try:
        ended.wait()  # not `join`, which forgets the thread if Ctrl-C interrupts it
    finally:
        interrupted.set()
        thread.join()
    if errors:
        raise errors[0]
    return None


def conclude(master: Master) -> None:
    """Pass the run's warnings and its error on to the caller."""
    for text in master.run.warnings:
        warnings.warn(text, RuntimeWarning, stacklevel=4)
    if master.error is not None:
        raise master.error
