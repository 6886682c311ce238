"""What a Parquet footer will cost, told before Arrow parses it.

A footer describes every column of every row group, and takes many times its size once it is parsed.
"""

import re

from msgspec import Struct

from degas_zmq.data.files.source import Source, Span

_COLUMN_BYTES = 4_500  # in Arrow, and on the way to a slab
_SWELLING = 12  # of a footer that is mostly row groups
# In Thrift's compact form, the version comes first, and then the length of the list of columns.
_LONG_SCHEMA = re.compile(rb"\x15.\x19\xfc([\x80-\xff]{0,4}[\x00-\x7f])", re.DOTALL)
_THRIFT_ITEMS, _THRIFT_BYTES = 1_000_000, 100_000_000  # Arrow's own limits


class Footer(Struct, frozen=True):
    size: int
    columns: int  # 0 if they are few

    @property
    def reader_bytes(self) -> int:
        return max(_COLUMN_BYTES * self.columns + 2 * self.size, _SWELLING * self.size)

    @property
    def thrift_limits(self) -> dict[str, int]:
        """Arguments without which Arrow would take a very large footer for a damaged one."""
        return {
            "thrift_container_size_limit": max(_THRIFT_ITEMS, self.columns + 1),
            "thrift_string_size_limit": max(_THRIFT_BYTES, self.size),
        }


def measure(source: Source) -> Footer:
    """Measure the footer. A damaged one counts as nothing, and is left for Arrow to refuse."""
    end = _last_bytes(source, 8, 8)
    size = int.from_bytes(end[:4], "little")
    start = _last_bytes(source, 8 + size, 16)
    if not (end.endswith(b"PAR1") and start.startswith(b"\x15")):
        return Footer(0, 0)
    found = _LONG_SCHEMA.match(start)
    items = sum((byte & 0x7F) << 7 * k for k, byte in enumerate(found[1])) if found else 0
    return Footer(size, items - 1 if 0 < items < size else 0)  # the first item is the root


def _last_bytes(source: Source, back: int, count: int) -> bytes:
    """Return `count` bytes from `back` before the end, or none if the file is shorter."""
    if not source.is_plain:
        return source.content[-back:][:count].tobytes() if back <= len(source.content) else b""
    start = source.path.stat().st_size - back
    return b"".join(source.chunks(span=Span(start, start + count))) if start >= 0 else b""
