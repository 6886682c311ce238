"""Where a master listens, what it tells its workers, and the `connect.json` that holds it."""

import errno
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
from degas_zmq.transports.shared_files import refresh

FORMAT = 1  # of connect.json
MAX_PORT = 65535
WILDCARDS = ("*", "0.0.0.0", "[::]")
_HOST_PORT = re.compile(r"(?:tcp://)?(\[[0-9a-fA-F:]+\]|[\w.-]+|\*)(?::([0-9]{1,5}))?")
_SIOCGIFADDR = 0x8915  # Linux's request for the IPv4 address of an interface
_ADDRESS_IN_REPLY = slice(20, 24)
_IPV6_TABLE = Path("/proc/net/if_inet6")
_LINK_SCOPE = 0x20  # such an address needs the name of the caller's interface, which is unknown
_DUPLICATE = 0x08  # the flag of an address that another machine has too
_LOOPBACK = ("127.", "[::1]")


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
    ended: bool = False  # whether the run is over, so that no worker need wait


def read_connection(path: Path) -> Connection | None:
    """None while the file does not exist."""
    refresh(path)
    try:
        text = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        if error.errno == errno.ESTALE:  # on NFS: it was replaced while it was being read
            return None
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
        return f"ipc://{Path(address.removeprefix('ipc://')).absolute()}"
    match = _HOST_PORT.fullmatch(address.removesuffix(":*"))
    if match is None or int(match[2] or 0) > MAX_PORT:
        raise InputError(f"cannot bind to {address!r}; give HOST, HOST:PORT or ipc://PATH")
    port = int(match[2] or 0) or "*"
    return f"tcp://{_bindable(match[1])}:{port}"


def advertised(bound: str, advertise: str | None) -> list[str]:
    """The endpoints at which workers may reach a socket that is bound to `bound`, best first."""
    if not bound.startswith("tcp://"):
        return [bound]
    host, port = bound.removeprefix("tcp://").rsplit(":", 1)
    if advertise is not None:
        match = _HOST_PORT.fullmatch(advertise)
        if match is None or match[1] in WILDCARDS or not 0 < int(match[2] or port) <= MAX_PORT:
            raise InputError(
                f"cannot advertise {advertise!r}; give the HOST or HOST:PORT at which workers "
                "reach this machine, with an IPv6 address in brackets"
            )
        return [f"tcp://{match[1]}:{match[2] or port}"]
    hosts = _own_addresses(ipv6=host == "[::]") if host in WILDCARDS else [host]
    return [f"tcp://{host}:{port}" for host in hosts]


def _bindable(host: str) -> str:
    """`host` as ZeroMQ takes it. A name or `*` stands for IPv4, unless it has only IPv6."""
    if host == "0.0.0.0" or host.startswith("["):
        return host
    if host == "*":
        only_ipv6 = not _outward(_ipv4_addresses()) and _outward(_ipv6_addresses())
        return "[::]" if only_ipv6 else host
    if host in _interfaces():
        return host if _ipv4_addresses(host) else next(iter(_ipv6_addresses(host)), host)
    with suppress(OSError, UnicodeError):
        return socket.gethostbyname(host)
    with suppress(OSError, UnicodeError):
        return f"[{socket.getaddrinfo(host, None, socket.AF_INET6)[0][4][0]}]"
    raise InputError(f"cannot resolve {host!r}; bind to an address, or to '*'")


def _interfaces() -> list[str]:
    return [name for _, name in socket.if_nameindex()]


def _own_addresses(*, ipv6: bool) -> list[str]:
    """The address of each interface: first the one that the host name stands for, loopback last."""
    found = _ipv4_addresses()
    named = None
    if len(found) > 2:  # with one beside loopback there is no choice, and a look-up can be slow
        with suppress(OSError):
            named = socket.gethostbyname(socket.gethostname())
    if ipv6:
        found += _ipv6_addresses()
    found.sort(key=lambda address: (address.startswith(_LOOPBACK), address != named))
    return found or [socket.gethostname()]


def _outward(addresses: list[str]) -> list[str]:
    return [address for address in addresses if not address.startswith(_LOOPBACK)]


def _ipv4_addresses(interface: str | None = None) -> list[str]:
    """Those of one interface, or of all. Known only on Linux."""
    found = []
    if sys.platform == "linux":
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            for name in [interface] if interface else _interfaces():
                with suppress(OSError):
                    reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", name.encode()))
                    found.append(socket.inet_ntoa(reply[_ADDRESS_IN_REPLY]))
    return found


def _ipv6_addresses(interface: str | None = None) -> list[str]:
    """The same for IPv6, in brackets."""
    found = []
    with suppress(OSError):
        for line in _IPV6_TABLE.read_text().splitlines():
            digits, _, _, scope, flags, name = line.split()
            usable = int(scope, 16) != _LINK_SCOPE and not int(flags, 16) & _DUPLICATE
            if usable and interface in (None, name):
                found.append(f"[{socket.inet_ntop(socket.AF_INET6, bytes.fromhex(digits))}]")
    return found
