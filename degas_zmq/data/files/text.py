"""Text files as UTF-8 in whole lines, whatever marks and line ends they were saved with."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

from degas_zmq.data import limits
from degas_zmq.data.files.source import CHUNK_BYTES, WHOLE, Source, Span
from degas_zmq.errors import InputError

_FEWEST_BYTES = 1 << 22  # of a span: less is not worth opening the file for
_MOST_BYTES = 1 << 28  # of a span, however little is kept of it: about two seconds of parsing
_WINDOW_BYTES = 1 << 18  # looked at around a cut
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def known_encoding(source: Source) -> str | None:
    """The encoding that the user gave or the first bytes show, or None for UTF-8 or a code page."""
    if (given := source.options.encoding) is not None:
        try:
            "1".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"there is no encoding {given!r}; try utf-8 or cp1252") from None
        return codecs.lookup(given).name
    for mark, encoding in _MARKS.items():
        if source.head.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = source.head[:4096:2], source.head[1:4096:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None


def head(source: Source) -> str:
    """The start of the file, decoded well enough to tell its format."""
    try:
        return source.head.decode(known_encoding(source) or "utf-8", "replace").lstrip("\ufeff")
    except UnicodeError:
        return "\0"


def is_text(source: Source) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19]", head(source).rstrip("\0") or "\0")


def blocks(source: Source, span: Span = WHOLE, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    """The content in pieces of whole lines, each ended by a line feed alone."""
    encoding = known_encoding(source) or "utf-8"
    chunks: Iterable[bytes] = source.chunks(size, span)
    if encoding != "utf-8":
        chunks = _transcoded(chunks, encoding, source.name)
    pending: list[bytes] = []
    after_return = False
    for number, chunk in enumerate(chunks):
        if number == 0 and span.start == 0:
            chunk = chunk.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)
        if after_return:
            chunk = chunk.removeprefix(b"\n")
        after_return = chunk.endswith(b"\r")
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if end := chunk.rfind(b"\n") + 1:
            yield b"".join([*pending, memoryview(chunk)[:end]])
            pending = []
        else:
            limits.check_bytes(size * len(pending), f"a line of {source.name}", source.options)
        pending.append(chunk[end:])
    if last := b"".join(pending).rstrip(b"\x1a\0"):  # DOS ends a file with Ctrl-Z
        yield last + b"\n"


def spans(
    source: Source,
    ratio: float,
    size: int,
    may_cut: Callable[[list[bytes]], bool] = lambda lines: True,
) -> list[Span]:
    """Ranges of whole lines that convert to about `size` bytes, at `ratio` for each byte of text.

    The file stays whole unless `may_cut` accepts the lines that follow every cut.
    """
    total = source.estimated_bytes()
    whole = [Span(size=int(ratio * total))]
    count = round(total / min(max(size / ratio, _FEWEST_BYTES), _MOST_BYTES))
    if count < 2 or not source.is_plain or not _has_plain_line_feeds(known_encoding(source)):
        return whole
    cuts = {0, total}
    for start in (total * k // count for k in range(1, count)):
        window = b"".join(source.chunks(span=Span(start, start + _WINDOW_BYTES)))
        if len(lines := window.split(b"\n")) > 2:  # else the lines are too long to judge
            if not may_cut(lines[1:-1]):
                return whole
            cuts.add(start + len(lines[0]) + 1)
    return [Span(a, b, int(ratio * (b - a))) for a, b in pairwise(sorted(cuts))]


def lines_before(source: Source, span: Span) -> int:
    """It reads them all, so it is for errors."""
    above = blocks(source, Span(0, span.start)) if span.start else ()
    return sum(block.count(b"\n") for block in above)


def _has_plain_line_feeds(encoding: str | None) -> bool:
    """Whether a line can be decoded alone, and found by its last byte."""
    is_stateful = (encoding or "").startswith(("iso2022", "utf-7", "hz"))
    return "\n".encode(encoding or "utf-8") == b"\n" and not is_stateful


def _transcoded(chunks: Iterable[bytes], encoding: str, name: str) -> Iterator[bytes]:
    try:
        for piece in codecs.iterdecode(chunks, encoding):
            yield piece.encode()
    except UnicodeError:
        raise InputError(
            f"{name} is truncated or is not {encoding} text; give its encoding with --encoding"
        ) from None
