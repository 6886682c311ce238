"""Levels and labels in bulk. A table of clicks has millions, too many for a Python string each.

A word is known by its 64-bit hash. Among a million levels of one column, two share one with a
probability of 3e-8.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.native import function

Hashes = NDArray[np.uint64]
MISSING_LEVEL = "(missing)"


class Words(Struct, frozen=True, eq=False):
    """Word `i` is the UTF-8 in `text[offsets[i] : offsets[i + 1]]`."""

    offsets: NDArray[np.int64]  # (words + 1,)
    text: NDArray[np.uint8]

    @classmethod
    def of(cls, words: Sequence[str]) -> "Words":
        together = "".join(words)
        if together.isascii():  # a character is a byte, so no word need be encoded by itself
            lengths = np.fromiter(map(len, words), np.int64, len(words))
            return cls(_offsets(lengths), np.frombuffer(together.encode(), np.uint8))
        encoded = [word.encode(errors="replace") for word in words]
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        return cls(_offsets(lengths), np.frombuffer(b"".join(encoded), np.uint8))

    @classmethod
    def joined(cls, lists: Sequence["Words"]) -> "Words":
        lengths = np.concatenate([np.diff(words.offsets) for words in lists])
        texts = [words.text[words.offsets[0] : words.offsets[-1]] for words in lists]
        return cls(_offsets(lengths), np.concatenate(texts))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def longest(self) -> int:
        """The bytes of the longest word."""
        return int(np.diff(self.offsets).max(initial=0))

    def tolist(self) -> list[str]:
        text = self.text.tobytes()
        bounds = pairwise(self.offsets.tolist())
        if text.isascii():
            together = text.decode()
            return [together[start:stop] for start, stop in bounds]
        return [text[start:stop].decode() for start, stop in bounds]

    def take(self, chosen: NDArray[np.int64]) -> "Words":
        offsets = _offsets(self.offsets[1:][chosen] - self.offsets[:-1][chosen])
        text = np.empty(offsets[-1], np.uint8)
        function("take_words")(self.offsets, self.text, chosen, len(chosen), text)
        return Words(offsets, text)

    def hashes(self) -> Hashes:
        hashes = np.empty(len(self), np.uint64)
        function("hash_words")(self.offsets, self.text, len(self), hashes)
        return hashes


class Levels(Struct, frozen=True, eq=False):
    """A column of text."""

    names: Words  # in any order; one may be repeated, or occur in no row
    codes: NDArray[Any]  # (rows,), of any integer type, into `names`; -1 for a missing cell
    gap_words: Sequence[str] = ()  # sorted: what those cells held, unless they were empty

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: NDArray[Any] | slice) -> "Levels":
        return Levels(self.names, self.codes[rows], self.gap_words)

    def filled(self) -> "Levels":
        """With MISSING_LEVEL in the gaps."""
        if self.codes.min(initial=0) >= 0:
            return self
        names = Words.joined([self.names, Words.of([MISSING_LEVEL])])
        return Levels(names, np.where(self.codes < 0, np.int32(len(self.names)), self.codes))


class HashIndex:
    """Numbers hashes in the order in which they are first added."""

    def __init__(self) -> None:
        self.hashes: Hashes = np.zeros(0, np.uint64)
        self._room: Hashes = self.hashes  # `hashes` is its start
        self._slots = np.full(1, -1, np.int32)

    def add(self, hashes: Hashes) -> NDArray[np.int32]:
        """The number of each of `hashes`."""
        if (needed := len(self.hashes) + len(hashes)) > len(self._room):
            earlier = self.hashes
            self._room = np.empty(1 << needed.bit_length(), np.uint64)
            self._slots = np.full(2 * len(self._room), -1, np.int32)  # at most half full
            self.hashes = self._room[:0]
            self._place(earlier, grow=True)
        return self._place(hashes, grow=True)

    def find(self, hashes: Hashes) -> NDArray[np.int32]:
        """As `add`, but a new hash gets -1."""
        return self._place(hashes, grow=False)

    def _place(self, hashes: Hashes, *, grow: bool) -> NDArray[np.int32]:
        places = np.empty(len(hashes), np.int32)
        table = self._slots, len(self._slots) - 1, self._room, len(self.hashes)
        size = function("place_hashes")(hashes, len(hashes), *table, grow, places)
        self.hashes = self._room[:size]
        return places


class Vocabulary:
    """The distinct words met so far, and how many rows of some weight have each."""

    def __init__(self) -> None:
        self.index = HashIndex()
        self.rows = np.zeros(0, np.int64)
        self._added = [Words.of([])]

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, words: Words, rows: NDArray[np.int64]) -> NDArray[np.int32]:
        """Counts `rows[i]` more of word `i`, and returns the place of each word."""
        places = self.index.add(words.hashes())
        if new := len(self.index.hashes) - len(self):
            origins = np.empty(len(self.index.hashes), np.int64)
            origins[places] = np.arange(len(places))
            self._added.append(words.take(origins[-new:]))
            self.rows = np.concatenate([self.rows, np.zeros(new, np.int64)])
        np.add.at(self.rows, places, rows)
        return places

    def words(self) -> Words:
        self._added = [Words.joined(self._added)]
        return self._added[0]


def _offsets(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets
