"""Respells the quotes that Spark escapes with a backslash as the doubled ones of standard CSV.

Each field is judged by itself, so a row is read the same way in any batch. Unless the quoting is
known, a field is taken for standard CSV if it is well formed only so, as the path "C:\\" is.
"""

import re
from functools import cache

from degas_zmq.data.options import Quoting

_ESCAPE = re.compile(rb'\\([\\"])')
_DOUBLED = rb'(?:[^"]++|"")*+'
_ESCAPED = rb'(?:[^"\\]++|\\.)*+'
_DOUBTFUL_BYTES = 1 << 20


def has_escapes(content: bytes, quoting: Quoting | None) -> bool:
    if quoting not in (None, "backslash") or b"\\" not in content:
        return False
    return quoting == "backslash" or b'\\"' in content


def doubled(
    content: bytes, separator: str, quoting: Quoting | None, *, goes_on: bool = False
) -> bytes:
    """Return `content` in standard quoting. Its last field may be cut off.

    If the file `goes_on`, the result serves to find a place to cut it. An escaped backslash then
    stays two, so that offsets hold for both.
    """
    if not has_escapes(content, quoting):
        return content
    meanings = {b'"': b'""', b"\\": b"\\\\" if goes_on else b"\\"}

    def respell(field: re.Match[bytes]) -> bytes:
        if field.lastgroup is None or not has_escapes(field[0], quoting):
            return field[0]
        return _ESCAPE.sub(lambda escape: meanings[escape[1]], field[0])

    return _quoted_field(separator, quoting, goes_on).sub(respell, content)


@cache
def _quoted_field(separator: str, quoting: Quoting | None, goes_on: bool) -> re.Pattern[bytes]:
    marks = re.escape(separator.encode()) + b"\n"
    start = rb'(?<![^%b]) *+"' % marks
    end = rb'"(?= *[%b]|\Z)' % marks
    escaped = rb"(?P<closed>%b)%b" % (_ESCAPED, end)
    cut_off = rb"(?P<cut>%b)\Z" % _ESCAPED
    if quoting == "backslash":
        choices = [escaped, cut_off]
    elif goes_on:  # near the end, a field that seems closed as standard CSV may yet prove escaped
        near_end = rb"(?=.{0,%d}+\Z)(?P<near>%b)\Z" % (_DOUBTFUL_BYTES, _ESCAPED)
        choices = [escaped, near_end, _DOUBLED + end, cut_off, _DOUBLED + rb"\Z"]
    else:
        choices = [escaped, _DOUBLED + end, cut_off, _DOUBLED + rb"\Z"]
    return re.compile(rb"%b(?:%b)" % (start, b"|".join(choices)), re.DOTALL)
