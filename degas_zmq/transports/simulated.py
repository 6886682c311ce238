"""The real master and workers in virtual time, on a seeded network. A seed replays exactly."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from random import Random

from degas_zmq.engine.master import Master, Outcome
from degas_zmq.engine.messages import CHORES, FROM_MASTER, LOAD, Packet, Task
from degas_zmq.engine.worker import Worker, pause_after
from degas_zmq.transports import wire
from degas_zmq.transports.simulated_nodes import SimulatedHoldings

CHORE_SECONDS = 0.001  # for a chunk or a drop
TASK_SECONDS = (0.0097, 0.0103)  # the least and the most, so that workers drift apart


@dataclass(frozen=True)
class Network:
    """Latencies are exponential with mean `jitter` on top of `latency`, so messages overtake."""

    latency: float = 0.0
    jitter: float = 0.0
    loss: float = 0.0
    duplication: float = 0.0


@dataclass(eq=False)
class Process:
    """A simulated worker process."""

    name: bytes
    worker: Worker
    speed: float = 1.0
    alive: bool = True
    cut_off_until: float = 0.0
    frozen_until: float = 0.0  # as by SIGSTOP: its messages wait
    busy: bool = False
    heard_at: float = 0.0
    inbox: list[bytes] = field(default_factory=list)


class Simulator:
    """A master, its workers and the events between them.

    Schedule faults with `at`: set a process's `alive`, `cut_off_until` or `frozen_until`, or
    call `set_master`. Messages go on arriving during the `think_seconds` of the method's steps.
    """

    think_seconds = 0.0

    def __init__(self, seed: int = 0, network: Network | None = None) -> None:
        self.random = Random(seed)
        self.network = network or Network()
        self.now = 0.0
        self.master: Master | None = None
        self.processes: dict[bytes, Process] = {}
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()
        self._tick_at = math.inf

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (max(time, self.now), next(self._order), action))

    def set_master(self, master: Master | None) -> None:
        """Start a master in place of the last. With None, there is none for a while.

        The last one's board goes out of reach at once, as it does when a process ends. Left to
        the garbage collector, that moment would differ between runs of one seed.
        """
        last = self.master
        if last is not None and last is not master and last.board is not None:
            last.board.memory.close()
        self.master = master
        self._after_master()

    def add_worker(self, worker: Worker, speed: float = 1.0) -> Process:
        name = b"%d" % len(self.processes)
        process = self.processes[name] = Process(name, worker, speed, heard_at=-math.inf)
        self._beat(process)
        return process

    def run(self, until: float = math.inf) -> None:
        """Advance until the master has a status, or to the time `until`."""
        while self._events and self._events[0][0] <= until:
            if self.master is not None and self.master.status is not None:
                return
            self.now, _, action = heapq.heappop(self._events)
            action()

    def compute(self, process: Process, task: Task, packet: Packet) -> tuple[list[Packet], float]:
        """A task's replies, and the virtual seconds that it takes. Override for other costs."""
        return process.worker.receive(*packet), self.random.uniform(*TASK_SECONDS)

    def chore_seconds(self, process: Process, task: Task) -> float:
        """The virtual time of loading, receiving or dropping shards. Override for other costs."""
        holdings = process.worker.holdings
        if task.operation == LOAD and isinstance(holdings, SimulatedHoldings):
            return CHORE_SECONDS + holdings.node.load_seconds(task.index)
        return CHORE_SECONDS

    def arrive(self, name: bytes, data: bytes) -> None:
        """A message reaches the master. Override to make it queue."""
        if self.master is not None:
            self.master.record.bytes_received += len(data)
            self.master.receive(name, *wire.decode(data), self.now)
            self._after_master()

    def _carry(self, process: Process, packet: Packet, deliver: Callable[[bytes], None]) -> None:
        """Send a packet to or from `process`, over the network with all its faults."""
        network, random = self.network, self.random
        if self.now < process.cut_off_until or random.random() < network.loss:
            return
        data = wire.encode(*packet)
        if self.master is not None and isinstance(packet[0], FROM_MASTER):
            self.master.record.bytes_sent += len(data)
        for _ in range(1 + (random.random() < network.duplication)):
            delay = network.latency + network.jitter * random.expovariate(1.0)
            self.at(self.now + delay, partial(deliver, data))

    def _after_master(self) -> None:
        """Do what a driver owes the master after each call."""
        master = self.master
        if master is None:
            return
        while True:
            for name, message, arrays in master.outbox:
                process = self.processes[name]
                self._carry(process, (message, arrays), partial(self._deliver, process))
            master.outbox.clear()
            if (step := master.take_step()) is None:
                break
            if self.think_seconds:
                self.at(self.now + self.think_seconds, partial(self._resume, master, step()))
            else:
                master.resume(step(), self.now)
        if master.wake_at < self._tick_at:
            self._tick_at = master.wake_at
            self.at(self._tick_at, partial(self._tick, self._tick_at))

    def _resume(self, master: Master, outcome: Outcome) -> None:
        if master is self.master:
            master.resume(outcome, self.now)
            self._after_master()

    def _tick(self, due: float) -> None:
        if due == self._tick_at:
            self._tick_at = math.inf
            if self.master is not None:
                self.master.tick(self.now)
                self._after_master()

    def _deliver(self, process: Process, data: bytes) -> None:
        if self.now < process.frozen_until:
            self.at(process.frozen_until, partial(self._deliver, process, data))
        elif self.now >= process.cut_off_until:
            process.inbox.append(data)
            self._work(process)

    def _work(self, process: Process) -> None:
        while process.alive and process.inbox and not process.busy:
            packet = wire.decode(process.inbox.pop(0))
            process.heard_at = self.now
            task = packet[0]
            if isinstance(task, Task) and task.operation in CHORES:
                process.busy = True
                end = self.now + self.chore_seconds(process, task) / process.speed
                self.at(end, partial(self._finish_chore, process, packet))
            elif isinstance(task, Task):
                replies, seconds = self.compute(process, task, packet)
                seconds /= process.speed
                process.busy = True
                end = self.now + seconds + pause_after(task, seconds)
                self.at(end, partial(self._finish, process, replies))
            else:
                self._reply(process, process.worker.receive(*packet))

    def _finish_chore(self, process: Process, packet: Packet) -> None:
        """It takes effect only now, so a worker that dies while it reads leaves nothing."""
        if self.now < process.frozen_until:
            self.at(process.frozen_until, partial(self._finish_chore, process, packet))
        elif process.alive:
            self._finish(process, process.worker.receive(*packet))

    def _finish(self, process: Process, replies: list[Packet]) -> None:
        if self.now < process.frozen_until:
            self.at(process.frozen_until, partial(self._finish, process, replies))
            return
        process.busy = False
        process.heard_at = self.now
        self._reply(process, replies)
        self._work(process)

    def _reply(self, process: Process, packets: list[Packet]) -> None:
        if not process.alive:
            return
        for packet in packets:
            self._carry(process, packet, partial(self.arrive, process.name))

    def _beat(self, process: Process) -> None:
        worker = process.worker
        if process.alive and worker.stopped is None:
            if self.now >= max(process.heard_at + worker.beat_seconds, process.frozen_until):
                self._reply(process, [worker.busy()] if process.busy else worker.idle())
            self.at(self.now + worker.beat_seconds, partial(self._beat, process))
