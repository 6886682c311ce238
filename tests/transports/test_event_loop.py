"""`solve_async` lets the caller's loop run while it starts and ends its workers."""

import asyncio
import threading

import psutil
import pytest

import degas_zmq as dz
from degas_zmq.launch.zmq import ZmqPool


class Turnstile:
    """Holds a thread until the loop lets it pass, which a blocked loop never does."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def hold(self, *_):
        self.reached.set()
        assert self.opened.wait(20), "the loop was blocked"

    def before(self, monkeypatch, name):
        real = getattr(ZmqPool, name)
        monkeypatch.setattr(ZmqPool, name, lambda *a, **k: self.hold() or real(*a, **k))

    async def arrival(self, task):
        while not self.reached.is_set() and not task.done():
            await asyncio.sleep(0.01)


def start(**options):
    call = dz.fixed_point_async(lambda x, b: x[b] / 2 + 1, [0, 0], blocks=2, workers=1, **options)
    return asyncio.ensure_future(call)


async def test_the_loop_runs_at_the_start_and_at_the_end(monkeypatch):
    turnstiles = {name: Turnstile() for name in ("__init__", "close")}
    for name, turnstile in turnstiles.items():
        turnstile.before(monkeypatch, name)
    task = start()
    for turnstile in turnstiles.values():
        await turnstile.arrival(task)
        turnstile.opened.set()
    assert (await task).x == pytest.approx([2, 2], abs=1e-4)


@pytest.mark.parametrize("during", ["__init__", "callback", "close"])
async def test_cancelling_at_any_time_leaves_the_loop_running_and_no_worker(monkeypatch, during):
    before, turnstile = set(psutil.Process().children(recursive=True)), Turnstile()
    passed = []
    if during == "callback":
        task = start(callback=lambda _: passed.append(turnstile.hold()))
    else:
        turnstile.before(monkeypatch, during)
        task = start(callback=passed.append)
    await turnstile.arrival(task)
    task.cancel()
    await asyncio.sleep(0.05)
    assert not task.done()
    turnstile.opened.set()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert bool(passed) == (during != "__init__")
    assert set(psutil.Process().children(recursive=True)) <= before
