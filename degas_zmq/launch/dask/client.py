"""The caller's side of a run on a Dask cluster.

It polls the scheduler, and between polls keeps one task on each Dask worker and calls the user's
callback. Every wait is bounded, so a dead scheduler is an error and never a hang.
"""

import os
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from degas_zmq.engine.program import Progress
from degas_zmq.errors import RunError
from degas_zmq.launch.calls import Observer, Snapshot
from degas_zmq.launch.dask import scheduler, worker
from degas_zmq.launch.dask.messages import PollReply, RunSpec, on_loop
from degas_zmq.launch.dask.waiting import ANSWER_SECONDS, ask_for_worker

DISMISS_SECONDS = 2.0  # for the workers to leave; one that is frozen leaves when it wakes
PRIORITY = 100  # our tasks go before the queue, and at once give their thread back


class ClusterRun:
    """One run. `check` is called at each poll, and may raise to end it.

    `follow` gets the master's snapshots, and its last one however the run ends.
    """

    def __init__(
        self,
        client: Any,
        *,
        callback: Callable[[Progress], object] | None = None,
        observer: Observer | None = None,
        check: Callable[[], None] = lambda: None,
        follow: Callable[[Snapshot], None] = lambda snapshot: None,
    ) -> None:
        self.follow = follow
        self.client = client
        self.callback = callback
        self.observer = observer
        self.check = check
        self.name = os.urandom(8).hex()
        self.cancelled = threading.Event()  # another thread may set it
        self.has_scheduler = True
        self.hosts: dict[str, Any] = {}  # by Dask worker, the future of our task there
        self.failures: dict[str, str] = {}  # by Dask worker
        self.request: Any = None  # the future of a task that asks for a worker, while there is none

    def carry_out(self, spec: RunSpec) -> Snapshot:
        """Nothing of the run is left on the cluster afterwards, however it ends."""
        try:
            self._open(spec)
            ending = self._follow()
        finally:
            self._close()
        for address, cause in self.failures.items():
            ending.run.warn(f"the Dask worker {address} took no part: {cause}")
        return ending

    def _open(self, spec: RunSpec) -> None:
        import dask.config

        port = int(dask.config.get("degas-zmq.port", 0))
        arguments = self.name, cloudpickle.dumps(spec), self.client.id, port
        try:
            self._call(partial(self.client.run_on_scheduler, scheduler.open_run, *arguments))
        except ImportError as error:
            raise RunError(
                f"the Dask scheduler cannot run the master ({error}); install the same degas-zmq "
                "there and on the workers"
            ) from None

    def _follow(self) -> Snapshot:
        answer = None
        while not self.cancelled.is_set():
            wants_state = self.observer is not None and self.observer.wants_state
            news = self._ask("news", answer=answer, state=wants_state)
            if news.ending is not None:
                return news.ending
            self._submit_hosts(news.workers)
            if news.snapshot:
                self.follow(pickle.loads(news.snapshot))
            self.check()
            if self.observer is not None and news.standing is not None:
                self.observer.see(news.standing)
            answer = None
            if self.callback is not None and news.progress is not None:
                answer = bool(self.callback(news.progress))
        return Snapshot.failed(RunError("the run was cancelled"))

    def _submit_hosts(self, addresses: list[str]) -> None:
        """Keep one task on each Dask worker, and ask for a worker if there is none."""
        if addresses:
            self._withdraw_request()
        elif self.request is None or self.request.done():
            self.request = ask_for_worker(self.client)
        for address in self.hosts.keys() - set(addresses):
            self.hosts.pop(address).release()
            self.failures.pop(address, None)
        for address in addresses:
            if address not in self.hosts:
                self.hosts[address] = self.client.submit(
                    worker.host,
                    self.name,
                    key=f"degas-zmq-{self.name}{os.urandom(12).hex()}",
                    workers=[address],
                    priority=PRIORITY,
                )
            elif self.hosts[address].done() and address not in self.failures:
                self._note_failure(address)
        if addresses and len(self.failures) == len(addresses):
            address, cause = next(iter(self.failures.items()))
            raise RunError(f"no Dask worker can serve the run; on {address}, {cause}")

    def _withdraw_request(self) -> None:
        if self.request is not None:
            self.request.release()
            self.request = None

    def _note_failure(self, address: str) -> None:
        try:
            cause = on_loop(self.client.loop, self.hosts[address].result, DISMISS_SECONDS)
        except ImportError as error:
            cause = f"{error}; install the same degas-zmq on the workers"
        except Exception:  # the worker is going, and took the result along
            cause = None
        if cause is not None:
            self.failures[address] = cause

    def _close(self) -> None:
        self._withdraw_request()
        addresses = list(self.hosts)
        while self.hosts:
            self.hosts.popitem()[1].release()
        if not self.has_scheduler:
            return
        try:
            news = self._ask("close", state=self.observer is not None)
        except Exception:  # it never began, or the scheduler has just gone
            return
        if news.ending is not None:
            self.follow(news.ending)
        dismiss = partial(self.client.run, worker.dismiss, self.name, DISMISS_SECONDS)
        with suppress(Exception):
            living = [address for address in addresses if address in news.workers]
            everywhere = partial(dismiss, workers=living, on_error="ignore")
            on_loop(self.client.loop, everywhere, DISMISS_SECONDS)
        if self.observer is not None and news.standing is not None:
            self.observer.see(news.standing)

    def _ask(self, ask: str, **details: Any) -> PollReply:
        pickled = self._call(
            lambda: self.client.scheduler.degas_zmq(name=self.name, ask=ask, **details)
        )
        if not pickled:
            raise _lost_scheduler()
        news: PollReply = pickle.loads(pickled)
        return news

    def _call(self, call: Callable[[], Any]) -> Any:
        if self.client.status != "running":
            raise _lost_scheduler()
        try:
            return on_loop(self.client.loop, call, ANSWER_SECONDS)
        except ImportError:
            raise
        except Exception as error:
            if isinstance(error, OSError) or self.client.status != "running":
                self.has_scheduler = False
                raise _lost_scheduler() from error
            raise


def _lost_scheduler() -> RunError:
    return RunError(
        "lost the Dask scheduler, on which the master ran; call again on a new cluster. "
        "A fit with checkpoint= then resumes"
    )
