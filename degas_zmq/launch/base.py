"""A master's workers and the transport to them. One pool serves one run.

asyncio and the sockets are imported only where they are used: a fit in the calling process can take
less time than they do.
"""

import time
from abc import ABC, abstractmethod
from random import SystemRandom
from typing import Self

from msgspec.structs import replace

from degas_zmq.engine.master import Master, Watch, Work
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.transports.zeromq.addresses import Connection

SESSIONS = 2**62  # so many that no two masters draw the same


class Pool(ABC):
    transport: str  # its name in a run's result
    size = 1  # the workers known from the start
    connection: Connection | None = None  # for workers that join by themselves
    node_processes = 1  # on the master's node, which share its memory
    run_name = ""  # the same for a resumed run, whose workers may then keep their shards
    is_open = False  # whether workers are expected that this process did not start

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def new_master(self, work: Work, run: Run, record: Record | None = None) -> Master:
        """A master that waits for this pool's workers, and has a session of its own."""
        run.settings = replace(run.settings, min_workers=run.settings.min_workers or self.size)
        session = SystemRandom().randrange(1, SESSIONS)
        return Master(work, run, record or Record(), session, time.monotonic())

    @abstractmethod
    async def serve(self, master: Master, watch: Watch) -> None:
        """Drive `master` on the running loop until it has a status."""

    def run(self, master: Master, watch: Watch) -> None:
        """The same from a thread with no running loop, whose current loop is left as it is."""
        import asyncio

        loop = asyncio.new_event_loop()
        try:
            loop.run_until_complete(self.serve(master, watch))
        finally:
            loop.close()

    def close(self) -> None:  # noqa: B027
        """End the workers and release the transport."""
