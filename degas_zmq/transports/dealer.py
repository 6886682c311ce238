"""A worker's DEALER socket, which follows its master through `connect.json`."""

import math
import os
import time
from pathlib import Path

import zmq

from degas_zmq.errors import InputError, RunError
from degas_zmq.transports import wire
from degas_zmq.transports.addresses import Connection, read_connection
from degas_zmq.transports.zeromq import PULSE_SUFFIX, QUEUE_MESSAGES, receive_frames, send_frames

TRY_SECONDS = 3.0  # on one address, before the next; longer with each round
STALE_SECONDS = 5.0  # a file that said "ended" from the start may be about to be replaced


class Dealer:
    """`source` is the master's connection, or the file that holds it, now or soon."""

    def __init__(self, source: Connection | Path, wait_seconds: float = math.inf) -> None:
        self.source = source
        self.wait_seconds = wait_seconds
        self.name = os.urandom(8).hex().encode()
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.connection: Connection | None = None
        self.endpoint = ""
        self.socket: zmq.Socket[bytes] | None = None
        self.pulse_socket: zmq.Socket[bytes] | None = None
        self.timeout = 0.0
        self.attempts = 0
        self.tried: dict[str, None] = {}
        self.move_on_at = math.inf  # until the master has answered at this address
        self.silent(0.0)

    def send(self, frames: wire.Frames) -> None:
        _offer(self.socket, frames)

    def pulse(self, frames: wire.Frames) -> None:
        if self.pulse_socket is None:
            self.pulse_socket = self._open(self.name + PULSE_SUFFIX)
        _offer(self.pulse_socket, frames)

    def receive(self, seconds: float) -> wire.Frames | None:
        if self.socket is None:
            time.sleep(0.05)
            return None
        if seconds != self.timeout:
            self.timeout, self.socket.rcvtimeo = seconds, math.ceil(seconds * 1000)
        try:
            frames = receive_frames(self.socket)
        except zmq.Again:
            return None
        self.move_on_at = math.inf
        return frames

    def silent(self, seconds: float) -> bool:
        source = self.source
        latest = read_connection(source) if isinstance(source, Path) else source
        if latest is not None and latest.ended:
            return self.connection is not None or seconds >= min(STALE_SECONDS, self.wait_seconds)
        if seconds >= self.wait_seconds:
            raise self._gave_up()
        if latest is not None and latest != self.connection:
            self.connection, self.attempts = latest, 0
            self._connect(latest)
        elif latest is not None and latest.alternatives and time.monotonic() >= self.move_on_at:
            self._connect(latest)
        return False

    def close(self) -> None:
        self.context.destroy(linger=200)

    def _connect(self, connection: Connection) -> None:
        for sock in (self.socket, self.pulse_socket):
            if sock is not None:
                sock.close(linger=0)
        endpoints = [connection.endpoint, *connection.alternatives]
        rounds, position = divmod(self.attempts, len(endpoints))
        self.attempts += 1
        self.endpoint = endpoints[position]
        self.tried[self.endpoint] = None
        self.move_on_at = time.monotonic() + TRY_SECONDS * (rounds + 1)
        self.socket, self.pulse_socket, self.timeout = self._open(self.name), None, 0.0

    def _open(self, name: bytes) -> zmq.Socket[bytes]:
        assert self.connection is not None
        sock = self.context.socket(zmq.DEALER)
        sock.routing_id = name
        sock.sndhwm = sock.rcvhwm = QUEUE_MESSAGES
        sock.maxmsgsize = wire.MAX_FRAME_BYTES
        sock.ipv6 = "[" in self.endpoint
        # After a network fault, the kernel alone would retry a dead connection for many minutes.
        sock.tcp_maxrt, sock.connect_timeout = 20_000, 5_000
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


def _offer(sock: zmq.Socket[bytes] | None, frames: wire.Frames) -> None:
    """Send unless the queue is full: the protocol recovers what is lost."""
    if sock is not None:
        try:
            send_frames(sock, frames)
        except zmq.Again:
            return
