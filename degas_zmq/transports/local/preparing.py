"""Running a user's code in the supervisor, so that the workers that it forks share the result.

A fork does not have its parent's threads, and would share the positions of its open files. So
whatever leaves either behind must be made by each worker for itself.
"""

import os
import select
import socket
import sys
import threading
from collections.abc import Callable

from degas_zmq.transports.local.threads import set_threads


def prepared_to_fork(
    prepare: Callable[[], None], parent: socket.socket, end: Callable[[], object]
) -> bool:
    """Call `prepare`, and tell whether this process may still fork workers.

    If the `parent` dies or dismisses it meanwhile, another thread calls `end`.
    """
    if not os.path.isdir("/proc/self/task"):  # noqa: PTH112
        return True  # there is no way to tell, so it is not called
    set_threads(1)  # or a numerical library would start threads of its own
    done, finishing = socket.socketpair()
    with done, finishing:
        watcher = threading.Thread(target=_watch, args=(parent, done, end), daemon=True)
        watcher.start()
        before = _threads_and_files()
        try:
            prepare()
            is_fit = _threads_and_files() <= before
        except (Exception, SystemExit):  # each worker will meet it too, and tell the master
            is_fit = False
        finishing.close()
        watcher.join()
    sys.stdout.flush()
    return is_fit


def _watch(parent: socket.socket, done: socket.socket, end: Callable[[], object]) -> None:
    waiting = select.poll()
    for sock in (parent, done):
        waiting.register(sock, select.POLLIN)
    if parent.fileno() in dict(waiting.poll()):
        end()


def _threads_and_files() -> set[tuple[str, str]]:
    kinds = ("task", "fd")
    return {(kind, name) for kind in kinds for name in os.listdir(f"/proc/self/{kind}")}  # noqa: PTH208
