"""A master and one worker in the calling thread, joined by plain calls.

Nothing is encoded or copied: a task's arrays are the master's own, and its results the worker's.
"""

import time
from collections import deque

from degas_zmq.engine.master import WATCH_SECONDS, Master, Watch
from degas_zmq.engine.messages import Task
from degas_zmq.engine.worker import Worker, pause_after
from degas_zmq.errors import RunError

NAME = b"inline"


def run_inline(master: Master, worker: Worker, watch: Watch) -> None:
    """Drive both until the master has a status."""
    inbox = deque(worker.idle())  # the master's
    watch_at = 0.0
    while master.status is None:
        now = time.monotonic()
        if (step := master.take_step()) is not None:
            master.resume(step(), time.monotonic())
        elif inbox:
            master.receive(NAME, *inbox.popleft(), now)
        else:
            master.tick(now)
            if not master.outbox:
                inbox.extend(worker.idle())
        if now >= watch_at:
            watch_at = now + WATCH_SECONDS
            watch(now)
            master.tick(now)
        for _, message, arrays in master.outbox:
            start = time.perf_counter()
            inbox.extend(worker.receive(message, arrays))
            if isinstance(message, Task) and (message.pad_seconds or message.slowdown):
                time.sleep(max(pause_after(message, time.perf_counter() - start), 0.0))
        master.outbox.clear()
        if worker.error is not None:
            raise RunError(worker.error)
