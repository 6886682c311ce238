"""A worker's DEALER socket: a `WorkerChannel` that follows its master through `connect.json`.

Whenever the master is silent, the file is read again. So a worker finds a master that started after
it, or resumed elsewhere. It keeps one name throughout.
"""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import cast

import zmq

from degas_zmq.errors import InputError, RunError
from degas_zmq.transports import wire
from degas_zmq.transports.zeromq.addresses import Connection, read_connection
from degas_zmq.transports.zeromq.router import (
    BEAT_SUFFIX,
    CLOSING_MILLISECONDS,
    NOBLOCK,
    QUEUE_MESSAGES,
    receive_frame,
    send_frame,
)
from degas_zmq.transports.zeromq.slots import take_slot

LOOK_SECONDS = 0.05  # between looks for a file that is not there yet
TRY_SECONDS = 3.0  # on one address, before the next; longer with each round
STALE_SECONDS = 5.0  # a file that said "ended" from the start may be about to be replaced
EAGER_SECONDS = 0.005  # of polling after a message: longer than most steps of a method
BEAT_GAP_SECONDS = 2.0  # twice the longest beat; any more was not spent waiting for the master
# After a network fault, the kernel alone would retry a dead connection for many minutes.
RETRANSMIT_MILLISECONDS = 20_000
CONNECT_MILLISECONDS = 5_000
_EVENTS = int(zmq.EVENTS)
_READABLE = int(zmq.POLLIN)

Abandon = Callable[[Exception | None], None]


class Dealer:
    """`source` is the master's connection, or the file that holds it, now or soon.

    A task cannot be interrupted. If the run ends or the master is given up in the middle of one,
    `abandon` is called on another thread, with the error if there is one, to end the process.

    An `eager` one has a core to itself, and keeps it awake for the next message: waking a core
    takes longer than a short task, above all in a virtual machine.
    """

    def __init__(
        self,
        source: Connection | Path,
        wait_seconds: float = math.inf,
        abandon: Abandon | None = None,
        *,
        eager: bool = False,
    ) -> None:
        self.eager = eager
        self.expecting = False  # whether to poll before the next wait
        self.abandon = abandon
        self.beat_at = 0.0  # of the last beat in this task, or 0
        self.unanswered = 0.0  # seconds of beats
        self.source = source
        self.wait_seconds = wait_seconds
        self.name = os.urandom(8).hex().encode()
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.connection: Connection | None = None
        self.endpoint = ""
        self.slot: int | None = None  # the descriptor that holds one
        self.socket: zmq.Socket[bytes] | None = None
        self.beat_socket: zmq.Socket[bytes] | None = None
        self.timeout = 0.0  # as the socket has it
        self.attempts = 0  # to connect to this master
        self.tried: dict[str, None] = {}  # endpoints
        self.move_on_at = math.inf  # until the master has answered at this address
        self.silent(0.0)

    def send(self, data: bytes) -> None:
        _offer(self.socket, data)

    def send_beat(self, data: bytes) -> None:
        if self.beat_socket is None:
            self.beat_socket = self._open(self.name + BEAT_SUFFIX)
        _offer(self.beat_socket, data)
        now = time.monotonic()
        if self.beat_at:
            self.unanswered += min(now - self.beat_at, BEAT_GAP_SECONDS)
        self.beat_at = now
        with suppress(zmq.Again):
            while True:
                receive_frame(self.beat_socket, NOBLOCK)
                self._heard_master()
        if self.abandon is not None and self.unanswered:
            try:
                if self.silent(self.unanswered):
                    self.abandon(None)
            except (InputError, RunError) as error:
                self.abandon(error)

    def receive(self, seconds: float) -> wire.Bytes | None:
        if self.socket is None:
            self._await_file(seconds)
            return None
        if seconds != self.timeout:
            self.timeout = seconds
            self.socket.rcvtimeo = math.ceil(seconds * 1000)
        if self.expecting:
            _stay_awake(self.socket)
        try:
            data: bytes = receive_frame(self.socket)
        except zmq.Again:
            self.expecting = False
            return None
        self.expecting = self.eager
        self.beat_at = 0.0
        self._heard_master()
        return data

    def silent(self, seconds: float) -> bool:
        latest = self._latest()
        if latest is not None and latest.ended:
            return self.connection is not None or seconds >= min(STALE_SECONDS, self.wait_seconds)
        if seconds >= self.wait_seconds:
            raise self._gave_up()
        if latest is not None and latest != self.connection:
            self.connection = latest
            self.attempts = 0
            self._connect(latest)
        elif latest is not None and latest.alternatives and time.monotonic() >= self.move_on_at:
            self._connect(latest)
        return False

    def close(self) -> None:
        self.context.destroy(linger=CLOSING_MILLISECONDS)
        self._leave_slot()

    def _heard_master(self) -> None:
        self.unanswered = 0.0
        self.move_on_at = math.inf

    def _leave_slot(self) -> None:
        if self.slot is not None:
            os.close(self.slot)
            self.slot = None

    def _await_file(self, seconds: float) -> None:
        for _ in range(math.ceil(seconds / LOOK_SECONDS)):
            time.sleep(LOOK_SECONDS)
            if (latest := self._latest()) is not None and not latest.ended:
                return

    def _latest(self) -> Connection | None:
        if not isinstance(self.source, Path):
            return self.source
        try:
            return read_connection(self.source)
        except InputError:
            if self.connection is None:
                raise
            return self.connection  # a shared file system fails now and then; the socket need not

    def _connect(self, connection: Connection) -> None:
        """Try the master's next address."""
        for sock in (self.socket, self.beat_socket):
            if sock is not None:
                sock.close(linger=0)
        endpoints = [connection.endpoint, *connection.alternatives]
        rounds, position = divmod(self.attempts, len(endpoints))
        self.attempts += 1
        self.endpoint = endpoints[position]
        self.tried[self.endpoint] = None
        self._leave_slot()
        if self.endpoint.startswith("ipc://"):
            self.slot = take_slot(Path(self.endpoint.removeprefix("ipc://")))
        self.move_on_at = time.monotonic() + TRY_SECONDS * (rounds + 1)
        self.socket = self._open(self.name)
        self.beat_socket = None
        self.timeout = 0.0

    def _open(self, name: bytes) -> zmq.Socket[bytes]:
        assert self.connection is not None
        sock = self.context.socket(zmq.DEALER)
        sock.routing_id = name
        # Now, not at closing: a refused connection keeps the value that it saw.
        sock.linger = CLOSING_MILLISECONDS
        sock.sndhwm = sock.rcvhwm = QUEUE_MESSAGES
        sock.maxmsgsize = wire.MAX_PACKET_BYTES
        sock.ipv6 = "[" in self.endpoint
        sock.tcp_maxrt = RETRANSMIT_MILLISECONDS
        sock.connect_timeout = CONNECT_MILLISECONDS
        keys = self.connection.keys
        try:
            if keys is not None:
                sock.curve_serverkey = keys.server_public.encode()
                sock.curve_publickey = keys.client_public.encode()
                sock.curve_secretkey = keys.client_secret.encode()
            sock.connect(self.endpoint)
        except zmq.ZMQError:
            raise InputError(
                f"{self.source} has an invalid key or endpoint; use the master's file unchanged"
            ) from None
        return sock

    def _gave_up(self) -> RunError:
        waited = f"{self.wait_seconds:g} s"
        if not self.tried:
            return RunError(
                f"{self.source} did not appear within {waited}; start the master with that "
                "--out folder, or raise --wait-seconds"
            )
        local = self.endpoint.startswith("ipc://")
        hint = "on another machine, it needs --bind" if local else "its --advertise and firewall"
        return RunError(
            f"no answer from the master for {waited} at {', '.join(self.tried)}; "
            f"check that it runs, that {self.source} is current, and {hint}"
        )


def _offer(sock: zmq.Socket[bytes] | None, data: bytes) -> None:
    """Send unless the queue is full: the protocol recovers what is lost."""
    if sock is not None:
        try:
            send_frame(sock, data, NOBLOCK)
        except zmq.Again:
            return


def _stay_awake(sock: zmq.Socket[bytes]) -> None:
    end = time.monotonic() + EAGER_SECONDS
    while not cast(int, sock.get(_EVENTS)) & _READABLE and time.monotonic() < end:
        os.sched_yield()
