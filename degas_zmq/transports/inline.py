"""A master and its workers in the calling process, joined by plain calls.

Nothing is encoded or copied: a task's arrays are the master's own, and its results the worker's.
Several workers go in rounds: each does what it was sent, on a thread of its own, and then the
master takes their results in a fixed order. So a run repeats exactly, however the threads are
scheduled. None of them can straggle or die alone, so no task is ever copied.
"""

import time
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

from degas_zmq.engine.master import WATCH_SECONDS, Master, Watch
from degas_zmq.engine.messages import Packet, Task
from degas_zmq.engine.worker import Worker, pause_after
from degas_zmq.errors import RunError

if TYPE_CHECKING:
    from concurrent.futures import Executor


def run_inline(
    master: Master, workers: Sequence[Worker], watch: Watch, threads: "Executor | None" = None
) -> None:
    """Drive them all until the master has a status. Workers beyond the first need `threads`."""
    named = {b"inline %d" % number: worker for number, worker in enumerate(workers)}
    master.dispatch.expects_stragglers = False
    inbox = deque(_greetings(named))
    watch_at = 0.0
    while master.status is None:
        now = time.monotonic()
        if (step := master.take_step()) is not None:
            master.resume(step(), time.monotonic())
        elif inbox:
            while inbox:
                name, packet = inbox.popleft()
                master.receive(name, *packet, now)
        else:
            master.tick(now)
            inbox.extend([] if master.outbox else _greetings(named))
        if now >= watch_at:
            watch_at = now + WATCH_SECONDS
            watch(now)
            for peer in master.roster.peers.values():  # a worker without tasks sends no beats
                peer.heard_at = max(peer.heard_at, now)
            master.tick(now)
        inbox.extend(_round(master, named, threads))
        for worker in workers:
            if worker.error is not None:
                raise RunError(worker.error)


def _greetings(named: dict[bytes, Worker]) -> list[tuple[bytes, Packet]]:
    return [(name, packet) for name, worker in named.items() for packet in worker.idle()]


def _round(
    master: Master, named: dict[bytes, Worker], threads: "Executor | None"
) -> list[tuple[bytes, Packet]]:
    """Empties the master's outbox, and returns the replies. This thread serves one worker."""
    mail: defaultdict[bytes, list[Packet]] = defaultdict(list)
    for name, message, arrays in master.outbox:
        mail[name].append((message, arrays))
    master.outbox.clear()
    names = sorted(mail)
    started = {}
    if threads is not None:
        started = {name: threads.submit(_serve, named[name], mail[name]) for name in names[1:]}
    replies = []
    for name in names:
        packets = started[name].result() if name in started else _serve(named[name], mail[name])
        replies += [(name, packet) for packet in packets]
    return replies


def _serve(worker: Worker, packets: list[Packet]) -> list[Packet]:
    replies = []
    for message, arrays in packets:
        start = time.perf_counter()
        replies += worker.receive(message, arrays)
        if isinstance(message, Task) and (message.pad_seconds or message.slowdown):
            time.sleep(max(pause_after(message, time.perf_counter() - start), 0.0))
    return replies
