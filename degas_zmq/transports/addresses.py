"""Where a master listens, what it tells its workers, and the `connect.json` that holds it."""

import fcntl
import re
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from degas_zmq.errors import InputError

FORMAT = 1
WILDCARDS = ("*", "0.0.0.0", "[::]")
_HOST_PORT = re.compile(r"(?:tcp://)?(\[[0-9a-fA-F:]+\]|[\w.-]+|\*)(?::([0-9]{1,5}))?")
_SIOCGIFADDR = 0x8915


class Keys(Struct, frozen=True):
    """CURVE keys, in Z85. The server's secret never leaves the master's memory."""

    server_public: str
    client_public: str
    client_secret: str

    def __repr__(self) -> str:
        return "Keys(...)"


class Connection(Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    endpoint: str
    alternatives: list[str] = []  # the master's other interfaces, tried in turn
    keys: Keys | None = None
    ended: bool = False


def read_connection(path: Path) -> Connection | None:
    """None while the file does not exist."""
    try:
        text = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; give RUN/connect.json") from None
    try:
        raw = msgspec.json.decode(text, type=dict)
        if isinstance(version := raw.get("format"), int) and version > FORMAT:
            raise InputError(f"{path} is from a newer degas-zmq; upgrade this one")
        return msgspec.convert(raw, Connection)
    except msgspec.MsgspecError:
        raise InputError(f"{path} is not a master's connect.json; give that file") from None


def parse_bind(address: str) -> str:
    """A ZeroMQ endpoint from `[tcp://]HOST[:PORT]` or `ipc://PATH`. No port means a free one."""
    if address.startswith("ipc://"):
        return f"ipc://{Path(address[6:]).absolute()}"
    match = _HOST_PORT.fullmatch(address.removesuffix(":*"))
    if match is None or int(match[2] or 0) > 65535:
        raise InputError(f"cannot bind to {address!r}; give HOST, HOST:PORT or ipc://PATH")
    host, port = match[1], int(match[2] or 0) or "*"
    if host not in WILDCARDS and not host.startswith("[") and host not in _interfaces():
        try:
            host = socket.gethostbyname(host)
        except (OSError, UnicodeError):
            raise InputError(f"cannot resolve {host!r}; bind to an address, or to '*'") from None
    return f"tcp://{host}:{port}"


def advertised(bound: str, advertise: str | None) -> list[str]:
    """The endpoints at which workers may reach a socket that is bound to `bound`, best first."""
    if not bound.startswith("tcp://"):
        return [bound]
    host, port = bound[6:].rsplit(":", 1)
    if advertise is not None:
        match = _HOST_PORT.fullmatch(advertise)
        if match is None or match[1] in WILDCARDS or not 0 < int(match[2] or port) < 65536:
            raise InputError(
                f"cannot advertise {advertise!r}; give the HOST or HOST:PORT at which workers "
                "reach this machine, with an IPv6 address in brackets"
            )
        return [f"tcp://{match[1]}:{match[2] or port}"]
    hosts = _own_addresses() if host in WILDCARDS else [host]
    return [f"tcp://{host}:{port}" for host in hosts]


def _interfaces() -> list[str]:
    return [name for _, name in socket.if_nameindex()]


def _own_addresses() -> list[str]:
    """The address of each interface: first the one that the host name stands for, loopback last."""
    found = []
    if sys.platform == "linux":
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            for name in _interfaces():
                with suppress(OSError):
                    reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()))
                    found.append(socket.inet_ntoa(reply[20:24]))
    named = None
    if len(found) > 2:
        with suppress(OSError):
            named = socket.gethostbyname(socket.gethostname())
    found.sort(key=lambda address: (address.startswith("127."), address != named))
    return found or [socket.gethostname()]
