"""The same protocol over MPI. Rank 0 is the master and every other rank a worker.

Blocking MPI calls spin a whole core, so both ends probe, and sleep when nothing comes. A rank with
a core of its own probes without sleeping just after a message. Ranks that share cores never do:
launchers give each a session, between which Linux divides the time evenly, whoever yields.
"""

import asyncio
import faulthandler
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from degas_zmq.engine.messages import Failure
from degas_zmq.errors import InputError, RunError
from degas_zmq.resources import ranks_share_cores
from degas_zmq.transports import wire
from degas_zmq.transports.serving import LINGER_SECONDS

PACKET = 1  # the tag of the protocol's messages
FAREWELL = 2  # that of the last message between rank 0 and each other rank
EAGER_SECONDS = 0.001  # of probing without sleep; a longer wait hides the delay of a nap
NAP_SHARE = 0.1  # of the wait so far, which bounds what naps add to it
SHORTEST_NAP_SECONDS = 0.00002  # Linux adds 50 µs
NAP_SECONDS = 0.0002  # at most, while a run is lively; an idle rank then uses a tenth of a core
DROWSY_SECONDS = 0.1  # without a message, after which naps are long
LONG_NAP_SECONDS = 0.002
START_SECONDS = 10.0  # the least that MPI is given to start
FLUSH_SECONDS = 0.2  # lets the launcher forward a rank's output before it aborts the job
OPEN_MPI_LIBRARY = "libmpi.so.40"  # of versions 3 to 5


def load_mpi(wait_seconds: float) -> Any:
    """MPI's start waits for every rank with the GIL held, so only faulthandler can bound it."""
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"]
    _suit_launcher()
    faulthandler.dump_traceback_later(max(wait_seconds, START_SECONDS), exit=True, file=2)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # RuntimeError: mpi4py found no MPI library
        cause = str(error).splitlines()[0]
        raise InputError(
            f"MPI is not available ({cause}); run `pip install mpi4py`, and load your site's "
            "MPI module or run `pip install mpich`"
        ) from None
    finally:
        faulthandler.cancel_dump_traceback_later()
    return MPI


def _suit_launcher() -> None:
    """mpi4py takes the `mpich` wheel before any other library, whatever launched this rank.

    That wheel aborts under PMIx, which Open MPI's mpiexec and `srun --mpi=pmix` speak, so there
    Open MPI is tried first. Slurm's PMI server hangs on a line over 1,024 bytes: the wheel's
    default network module, UCX, sends one now and then, and its other does not.
    """
    libraries = Path(sys.prefix, "lib")
    chosen = {"MPI4PY_LIBMPI", "MPI4PY_MPIABI"} & os.environ.keys()
    if "MPI4PY_LIBMPI" in chosen or not (libraries / "mpich").is_dir():
        return
    if {"SLURM_STEP_ID", "PMI_FD"} <= os.environ.keys():
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    elif "PMIX_RANK" in os.environ and "PMI_FD" not in os.environ and not chosen:
        os.environ["MPI4PY_LIBMPI"] = f"{OPEN_MPI_LIBRARY}{os.pathsep}{libraries}"


class World:
    """A private copy of COMM_WORLD. Every rank makes one, and closes it with `part`."""

    def __init__(self, wait_seconds: float = 120.0) -> None:
        self.mpi = load_mpi(wait_seconds)
        self.eager_seconds = 0.0 if ranks_share_cores() else EAGER_SECONDS
        self.has_threads: bool = self.mpi.Query_thread() >= self.mpi.THREAD_SERIALIZED
        self.comm = self._meet(wait_seconds)
        self.size: int = self.comm.Get_size()
        self.rank: int = self.comm.Get_rank()
        self.status = self.mpi.Status()
        self.sending: list[tuple[Any, bytes]] = []  # each request keeps its buffer alive
        self.farewells: dict[int, bytearray] = {}  # by rank

    def _meet(self, seconds: float) -> Any:
        """A rank that raised on its way here sits in MPI's exit handler, and will never come."""
        if self.mpi.COMM_WORLD.Get_size() < 2:
            raise InputError(
                "the MPI world has one rank, and a master needs workers; launch with "
                "`mpiexec -n 4 ...` or `srun --mpi=pmi2 ...`"
            )
        comm, request = self.mpi.COMM_WORLD.Idup()
        start = time.monotonic()
        while not request.Test():
            if (waited := time.monotonic() - start) > seconds:
                print(
                    f"error: not every MPI rank reached the solver within {seconds:g} s; make the "
                    "same call on all of them, or raise wait_seconds",
                    file=sys.stderr,
                )
                self.abort(1)
            self.rest(waited)
        return comm

    def rest(self, waited: float) -> None:
        """Pause between two probes, after `waited` seconds without a message."""
        if waited < self.eager_seconds:
            os.sched_yield()
        elif waited < DROWSY_SECONDS:
            time.sleep(min(max(NAP_SHARE * waited, SHORTEST_NAP_SECONDS), NAP_SECONDS))
        else:
            time.sleep(LONG_NAP_SECONDS)

    def post(self, rank: int, buffer: bytes, tag: int = PACKET) -> None:
        """Start a send, without waiting for it."""
        request = self.comm.Isend(buffer, rank, tag)
        if not request.Test():
            self.sending.append((request, buffer))

    def poll(self) -> tuple[int, bytearray] | None:
        """The next packet and its sender, if one has arrived. Farewells are set aside."""
        # A probe that finds nothing then fetches what has arrived, which only the next one sees.
        message = self.comm.Improbe(status=self.status) or self.comm.Improbe(status=self.status)
        if message is None:
            if self.sending:
                self.sending = [entry for entry in self.sending if not entry[0].Test()]
            return None
        buffer = bytearray(self.status.Get_count())
        message.Recv(buffer)
        if self.status.tag == FAREWELL:
            self.farewells[self.status.source] = buffer
            return None
        return self.status.source, buffer

    def wait(self, seconds: float) -> tuple[int, bytearray] | None:
        """The same, given up to `seconds` to arrive. A farewell ends the wait."""
        start = time.monotonic()
        while (received := self.poll()) is None:
            waited = time.monotonic() - start
            if waited > seconds or self.farewells:
                break
            self.rest(waited)
        return received

    def part(self, last_word: bytes = b"", seconds: float = float("inf")) -> bytes | None:
        """End the exchange, leaving no message in flight. Every rank gets rank 0's `last_word`.

        None if some rank has not answered within `seconds`.
        """
        others = range(1, self.size) if self.rank == 0 else range(1)
        for rank in others:
            self.post(rank, last_word, FAREWELL)
        start = time.monotonic()
        while len(self.farewells) < len(others) or self.sending:
            waited = time.monotonic() - start
            if waited > seconds:
                return None
            if self.poll() is None:
                self.rest(waited)
        self.comm.Free()
        return last_word if self.rank == 0 else bytes(self.farewells[0])

    def abort(self, status: int) -> None:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(FLUSH_SECONDS)
        self.mpi.COMM_WORLD.Abort(status)

    @contextmanager
    def aborting(self) -> Iterator[None]:
        """An exception that escaped on one rank would hang the others: report it, end them all."""
        try:
            yield
        except BaseException:
            traceback.print_exc()
            self.abort(1)


class MpiMasterChannel:
    """The master's end. A worker's name is its rank."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.can_change_threads = world.has_threads
        self.handle: asyncio.Handle | None = None
        self.active_at = 0.0  # when it last sent a message
        self.last_words: dict[int, wire.Bytes] = {}  # by rank: its last short message

    def start(self, wake: Callable[[], None], refuse: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()

        def probe() -> None:
            self.handle = loop.call_soon(probe)
            if self.world.comm.Iprobe() or self.world.comm.Iprobe():  # as in `World.poll`
                wake()
            else:
                self.world.rest(time.monotonic() - self.active_at)

        self.handle = loop.call_soon(probe)

    def stop(self) -> None:
        if self.handle is not None:
            self.handle.cancel()

    def receive(self, linger: bool) -> tuple[bytes, wire.Bytes] | None:
        received = self.world.wait(LINGER_SECONDS) if linger else self.world.poll()
        if self.world.farewells:
            raise RunError(self._why_it_left(next(iter(self.world.farewells))))
        if received is None:
            return None
        rank, data = received
        if len(data) <= wire.MAX_HEADER_BYTES:
            self.last_words[rank] = data
        return b"%d" % rank, data

    def send(self, name: bytes, data: bytes) -> bool:
        self.active_at = time.monotonic()
        self.world.post(int(name), data)
        return True

    def _why_it_left(self, rank: int) -> str:
        """No rank can be replaced, and the job holds its core: better to fail than to limp on."""
        with suppress(wire.Malformed):
            message, _ = wire.decode(self.last_words.get(rank, b""))
            if isinstance(message, Failure):
                return f"rank {rank}: {message.cause}"
        return f"rank {rank} left before the run ended; see its message above"


class MpiWorkerChannel:
    """A worker's end."""

    def __init__(self, world: World) -> None:
        self.world = world

    def send(self, data: bytes) -> None:
        self.world.post(0, data)

    def send_beat(self, data: bytes) -> None:
        if self.world.has_threads:
            self.send(data)

    def receive(self, seconds: float) -> wire.Bytes | None:
        received = self.world.wait(seconds)
        return None if received is None else received[1]

    def silent(self, seconds: float) -> bool:
        """A dead master ends the whole job, so only its farewell ends the wait."""
        return bool(self.world.farewells)
