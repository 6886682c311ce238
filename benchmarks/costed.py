"""The simulator with a master that takes time: one processor, and a link in each direction."""

import time
from collections import deque
from functools import partial

import numpy as np

from degas_zmq.engine.messages import FROM_MASTER, Define
from degas_zmq.transports import wire
from degas_zmq.transports.simulated import Simulator
from degas_zmq.transports.simulated_nodes import ALIGNMENT

LATENCY = 50e-6
SOCKET_SECONDS = 10e-6  # of the master's processor, for each message sent or received
BYTE_SECONDS = 8 / 10e9  # a 10 Gbit/s link
HEADER_BYTES = 100


def converted(convert):
    """A shard for a simulated node, from `convert(allocate)`: its buffers and its report."""
    buffers = []

    def allocate(size):
        room = np.zeros(size + ALIGNMENT, np.uint8)
        buffers.append(room[-room.ctypes.data % ALIGNMENT :][:size])
        return buffers[-1]

    return buffers, convert(allocate)


class Link:
    """Carries one message at a time, in the order given."""

    def __init__(self):
        self.free_at = 0.0
        self.busy = 0.0

    def arrival(self, sent_at, arrays):
        seconds = BYTE_SECONDS * (HEADER_BYTES + sum(array.nbytes for array in arrays))
        self.busy += seconds
        self.free_at = max(self.free_at, sent_at) + seconds
        return self.free_at + LATENCY


class Costed(Simulator):
    """Each call of the master, and each step of its method, lasts the processor time it takes here.

    Contexts and results are passed by reference, so that a thousand copies take no memory.
    """

    def __init__(self):
        super().__init__()
        self.outward = Link()
        self.inward = Link()
        self.busy = 0.0  # the master's processor
        self._before_fit = (0.0, 0.0, 0.0)
        self._calls = deque()
        self._began = time.thread_time()

    def loads(self):
        """The seconds of the master's processor, sending and receiving, since the fit began."""
        return np.subtract((self.busy, self.outward.busy, self.inward.busy), self._before_fit)

    def spend(self, seconds):
        """Make the master's current call last longer."""
        self._began -= seconds

    def _carry(self, process, packet, deliver):
        message, arrays = packet
        if not isinstance(message, FROM_MASTER):
            call = partial(self._receive, process.name, message, arrays)
            self.at(self.inward.arrival(self.now, arrays), partial(self._call, call))
            return
        if isinstance(message, Define):
            arrive = partial(process.worker.receive, message, arrays)
        else:
            arrive = partial(deliver, wire.encode(message, arrays))
        self.spend(SOCKET_SECONDS)
        sent_at = self.now + time.thread_time() - self._began
        self.at(self.outward.arrival(sent_at, arrays), arrive)

    def _receive(self, name, message, arrays):
        self.spend(SOCKET_SECONDS)
        self.master.receive(name, message, arrays, self.now)
        self._after_master()

    def _tick(self, due):
        if due == self._tick_at:
            self._call(partial(super()._tick, due))

    def _call(self, call):
        self._calls.append(call)
        if len(self._calls) == 1:
            self._serve()

    def _serve(self):
        self._began = time.thread_time()
        self._calls[0]()
        seconds = time.thread_time() - self._began
        self.busy += seconds
        if self.master.started_at is None:
            self._before_fit = self.busy, self.outward.busy, self.inward.busy
        self.at(self.now + seconds, self._serve_next)

    def _serve_next(self):
        self._calls.popleft()
        if self._calls:
            self._serve()
