"""A run seen from outside: is its master alive, and what did it last say?

A live master holds the folder's lock and rewrites `status.json`. Either is proof of life, since
some shared file systems keep locks to one machine, and a master that is loading writes nothing.
"""

import time
from pathlib import Path

from msgspec import Struct

from degas_zmq.errors import InputError
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.monitor import STATUS_SECONDS
from degas_zmq.runs.result import RunResult, load_result
from degas_zmq.transports.shared_files import refresh

FRESH_SECONDS = 3 * STATUS_SECONDS  # a file that is replaced within this long has a live writer
STALE_SECONDS = 10.0  # a master that holds the lock and has been quiet this long is unresponsive
POLL_SECONDS = 0.05  # a tenth of the time between a master's writes


class RunStatus(Struct, frozen=True):
    state: str  # starting, running, unresponsive, dead, or the status of an ended run
    result: RunResult | None = None  # the latest word of a master
    age_seconds: float | None = None  # of that word
    resumable: bool = False


def read_status(folder: RunFolder) -> RunStatus:
    try:
        return _status(folder)
    except InputError:  # or a master removed a file between the look and the read
        return _status(folder)


def _status(folder: RunFolder) -> RunStatus:
    resumable = folder.checkpoint.exists() or folder.earlier_checkpoint.exists()
    held = folder.is_held()
    written = max(_changed_at(path) or 0.0 for path in (folder.result, folder.status))
    if held and written < (_changed_at(folder.lock) or 0.0):
        return RunStatus("starting", resumable=resumable)
    if (age := _age(folder.result)) is not None:
        result = load_result(folder)
        return RunStatus(result.status, result, age, resumable)
    if (age := _age(folder.status)) is None:
        if not held and not folder.config.exists():
            raise InputError(f"{folder.path} holds no run; give the folder that --out named")
        return RunStatus("starting" if held else "dead", resumable=resumable)
    if held:
        state = "running" if age < STALE_SECONDS or _is_rewritten(folder.status) else "unresponsive"
    else:
        state = "running" if age < STALE_SECONDS and _is_rewritten(folder.status) else "dead"
    return RunStatus(state, load_result(folder, live=True), _age(folder.status), resumable)


def _age(path: Path) -> float | None:
    changed = _changed_at(path)
    return None if changed is None else max(time.time() - changed, 0.0)


def _changed_at(path: Path) -> float | None:
    refresh(path)
    try:
        return path.stat().st_mtime
    except OSError:
        return None


def _is_rewritten(path: Path) -> bool:
    """Waits to see it happen, because the clocks of two machines may differ."""
    first = _changed_at(path)
    deadline = time.monotonic() + FRESH_SECONDS
    while _changed_at(path) == first and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)
    return _changed_at(path) != first
