"""The master's ROUTER socket: a `MasterChannel`.

On TCP it is encrypted, and admits only holders of the run's key. An ipc:// endpoint has no key, and
is the user's alone. A worker's name is its routing id.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from degas_zmq.engine.messages import Stop
from degas_zmq.errors import InputError
from degas_zmq.transports import wire
from degas_zmq.transports.serving import LINGER_SECONDS
from degas_zmq.transports.zeromq.addresses import Connection, Keys, advertised
from degas_zmq.transports.zeromq.slots import TURNED_AWAY, offer_slots, withdraw_slots

QUEUE_MESSAGES = 64  # per worker and direction; a worker has one task at a time
BEAT_SUFFIX = b"+"  # marks the second socket, on which a busy worker sends its beats
HANDSHAKE_SECONDS = 10  # after which a silent caller gives its descriptor back
BACKLOG = 1024  # of connections not yet accepted; a job's workers all start at once
CLOSING_MILLISECONDS = 200  # for the last messages to leave; by default libzmq waits for ever
ZAP_DOMAIN = b"degas-zmq"  # without one, libzmq is free to skip the check of keys

# Plain integers and the backend's own methods: pyzmq's enums and wrappers cost more than a send.
NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
send_frame: Any = zmq.backend.Socket.send
receive_frame: Any = zmq.backend.Socket.recv


class Router:
    """It serves at most `slots` workers at a time, and tells any other to leave."""

    can_change_threads = True  # libzmq asks only for a memory barrier, which a lock is

    def __init__(
        self, endpoint: str, advertise: str | None = None, slots: int | None = None
    ) -> None:
        self.slots = slots
        self.admitted: set[bytes] = set()  # the workers that have a slot
        self.turned_away = False  # whether any worker was
        self.path: Path | None = None  # of an ipc:// endpoint, once bound
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.socket = sock = self.context.socket(zmq.ROUTER)
        sock.router_mandatory = 1  # a send to a worker that is gone fails, and so tells
        sock.router_handover = 1  # a worker that reconnects is heard again
        sock.sndhwm = sock.rcvhwm = QUEUE_MESSAGES
        sock.maxmsgsize = wire.MAX_PACKET_BYTES
        sock.backlog = BACKLOG
        sock.rcvtimeo = round(LINGER_SECONDS * 1000)
        sock.ipv6 = "[" in endpoint
        self.gate: zmq.Socket[bytes] | None = None  # where libzmq asks whether to admit a key
        self.failures: zmq.Socket[bytes] | None = None  # an event for each failed handshake
        self.loop: asyncio.AbstractEventLoop | None = None
        self.keys = self._secure() if endpoint.startswith("tcp://") else None
        try:
            self._bind(endpoint)
        except (zmq.ZMQError, OSError) as error:
            self.close()
            cause = (error.strerror or "").split(" (addr")[0].lower()
            raise InputError(f"cannot bind to {endpoint}: {cause}; give another --bind") from None
        bound = sock.getsockopt_string(zmq.LAST_ENDPOINT)
        first, *others = advertised(bound, advertise)
        self.connection = Connection(endpoint=first, alternatives=others, keys=self.keys)
        nearest = bound.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
        self.local_connection = Connection(endpoint=nearest, keys=self.keys)

    def start(self, wake: Callable[[], None], refuse: Callable[[], None]) -> None:
        # Before the first start nobody answered the gate, so handshakes timed out through no fault.
        excused = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL if self.loop is None else 0
        self.loop = asyncio.get_running_loop()
        self.loop.add_reader(self.socket.fileno(), wake)
        if self.gate is not None and self.failures is not None:
            self.loop.add_reader(self.gate.fileno(), self._admit)
            self.loop.add_reader(self.failures.fileno(), self._count, refuse)
            self._count(refuse, but=excused)
            self._admit()

    def stop(self) -> None:
        for sock in (self.socket, self.gate, self.failures):
            if self.loop is not None and sock is not None:
                self.loop.remove_reader(sock.fileno())

    def receive(self, linger: bool) -> tuple[bytes, wire.Bytes] | None:
        while (received := self._next_message(linger)) is not None:
            name = received[0]
            if name in self.admitted or self._has_slot(name):
                return received
            self.turned_away = True
            self.send(name, wire.encode(Stop(0, TURNED_AWAY), ()))
        return None

    def _has_slot(self, name: bytes) -> bool:
        """Give a newcomer a slot: a free one, or that of a worker whose connection has closed."""
        if self.slots is None:
            return True
        if len(self.admitted) >= self.slots:
            self.admitted = {other for other in self.admitted if self.send(other, b"")}
        if len(self.admitted) < self.slots:
            self.admitted.add(name)
        return name in self.admitted

    def _next_message(self, linger: bool) -> tuple[bytes, wire.Bytes] | None:
        sock = self.socket
        try:
            name = receive_frame(sock, 0 if linger else NOBLOCK)
        except zmq.Again:
            return None
        frame = receive_frame(sock, NOBLOCK, False)
        data = frame.bytes  # a copy, which is aligned
        while frame.more:  # a packet is one frame, so this is not one
            data = b""
            frame = receive_frame(sock, NOBLOCK, False)
        if name.endswith(BEAT_SUFFIX):
            self.send(name, b"")  # tells a busy worker that its master lives
            name = name.removesuffix(BEAT_SUFFIX)
        return name, data

    def send(self, name: bytes, data: bytes) -> bool:
        try:
            send_frame(self.socket, name, _MORE)
            send_frame(self.socket, data, NOBLOCK)
        except zmq.ZMQError as error:
            # A full queue loses the message, which the protocol recovers from.
            return error.errno != zmq.EHOSTUNREACH
        return True

    def close(self) -> None:
        if self.failures is not None:  # an event with no reader would block libzmq's thread
            self.socket.monitor(None, 0)  # type: ignore[arg-type, unused-ignore]
            self.failures = None
        self.context.destroy(linger=CLOSING_MILLISECONDS)
        if self.path is not None:
            withdraw_slots(self.path)
            self.path = None

    def _bind(self, endpoint: str) -> None:
        """ZeroMQ would silently replace whatever is at an ipc:// path. That path has no key."""
        path = Path(endpoint.removeprefix("ipc://")) if endpoint.startswith("ipc://") else None
        if path is not None and path.exists() and (not path.is_socket() or is_listening(path)):
            raise OSError(0, "Address already in use")
        self.socket.bind(endpoint)
        if path is not None:
            path.chmod(0o600)
            self.path = path
            offer_slots(path, self.slots)

    def _secure(self) -> Keys:
        """Turn on CURVE with new keys, and return those that workers need."""
        server_public, server_secret = zmq.curve_keypair()
        self.socket.curve_secretkey = server_secret
        self.socket.curve_server = True
        self.socket.zap_domain = ZAP_DOMAIN
        # CURVE alone admits anyone who knows the server's public key; this socket checks theirs.
        self.gate = self.context.socket(zmq.REP)
        self.gate.bind("inproc://zeromq.zap.01")
        self.socket.handshake_ivl = HANDSHAKE_SECONDS * 1000
        self.socket.monitor(
            "inproc://failures",
            zmq.EVENT_HANDSHAKE_FAILED_AUTH
            | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL,
        )
        self.failures = self.context.socket(zmq.PAIR)
        self.failures.rcvhwm = 0  # a full queue would block libzmq's thread too
        self.failures.connect("inproc://failures")
        return Keys(*(key.decode() for key in (server_public, *zmq.curve_keypair())))

    def _admit(self) -> None:
        """Answer libzmq's authentication requests (ZAP, RFC 27)."""
        from hmac import compare_digest

        assert self.gate is not None and self.keys is not None
        expected = z85.decode(self.keys.client_public.encode())
        while self.gate.poll(0):
            version, request, domain, *_, mechanism, key = self.gate.recv_multipart()
            is_ours = domain == ZAP_DOMAIN and mechanism == b"CURVE"
            status = b"200" if is_ours and compare_digest(key, expected) else b"400"
            self.gate.send_multipart([version, request, status, b"", b"", b""])

    def _count(self, refuse: Callable[[], None], but: int = 0) -> None:
        """Call `refuse` for each failed handshake, `but` those with this event."""
        assert self.failures is not None
        while self.failures.poll(0):
            (event,) = struct.unpack_from("=H", self.failures.recv_multipart()[0])
            if event != but:
                refuse()


def is_listening(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0
