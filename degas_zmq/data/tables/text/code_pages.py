"""Text that is not UTF-8, and does not say what it is."""

import re
from collections.abc import Callable
from itertools import islice

from degas_zmq.data.files import text
from degas_zmq.data.files.source import Source
from degas_zmq.errors import InputError

WESTERN = "cp1252"


class Decoder:
    """Brings pieces of a source to UTF-8, by one guess at its code page."""

    def __init__(self, code_page: str | None = None, *, settled: bool = False) -> None:
        """Once `settled`, other readers share the guess, and only WESTERN is safe to make alone."""
        self.code_page = code_page
        self._settled = settled

    def notes(self) -> list[str]:
        if self.code_page is None:
            return []
        return [f"the text is not UTF-8 and is read as {self.code_page}; --encoding gives another"]

    def utf8(self, content: bytes, source: Source, lines_before: Callable[[], int]) -> bytes:
        if content.isascii():
            return content
        try:
            content.decode()
        except UnicodeDecodeError as error:
            place = error.start
        else:
            return content
        if not text.known_encoding(source):
            if self.code_page is None:
                guess = _code_page(content)
                self.code_page = None if self._settled and guess != WESTERN else guess
            if self.code_page is not None:
                try:
                    return content.decode(self.code_page).encode()
                except UnicodeDecodeError as error:
                    place = error.start
        line = lines_before() + content.count(b"\n", 0, place) + 1
        raise InputError(
            f"{source.name}, line {line}: the byte {content[place]:#x} is not "
            f"{self.code_page or 'UTF-8'}; mend it, or give the file's encoding with --encoding"
        )


def _code_page(content: bytes) -> str | None:
    """A guess, which can only change how names and levels are spelled."""
    words = re.finditer(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][^\n\t,;\"]*+", content)
    sample = b" ".join(dict.fromkeys(word[0] for word in islice(words, 5000)))
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", as_utf8)) >= as_utf8.count("\ufffd"):
        return None  # UTF-8 with a stray byte, or two files joined
    # Western text has a few accents among plain letters, too few for statistics to go on.
    if not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", sample):
        return WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_exclusion=["utf_8", "utf_16", "utf_16_le", "utf_16_be"]).best()
    return None if best is None else best.encoding
