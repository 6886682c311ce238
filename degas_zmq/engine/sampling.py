"""Which block is next: a uniform draw, a weighted one, or the next in turn."""

from bisect import bisect_right
from itertools import accumulate
from random import Random

from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError

CHUNK = 256  # numbered draws that share a generator, which takes longer to seed than to use


class Sampler:
    """The draws of one stage of so many `blocks`."""

    def __init__(self, settings: Settings, blocks: int, random: Random, *, in_turn: bool) -> None:
        check_sampling(settings, blocks)
        self.blocks = blocks
        self.random = random
        self.in_turn = in_turn
        self._seed = settings.seed
        self._last = -1  # the latest block in turn
        weights = () if isinstance(settings.sampling, str) else settings.sampling
        self._bounds = list(accumulate(weights))
        self._chunk: tuple[int, list[int]] = (-1, [])  # its number, and its draws

    def next(self) -> int:
        if self.in_turn:
            self._last = (self._last + 1) % self.blocks
            return self._last
        return self._draw(self.random)

    def distinct(self, count: int) -> list[int]:
        """Return the blocks of a synchronous round."""
        if self.in_turn:
            return [self.next() for _ in range(count)]
        return self.random.sample(range(self.blocks), count)

    def numbered(self, update: int) -> int:
        """Return the block of an update, which depends only on the seed and on that number."""
        if self.in_turn:
            return update % self.blocks
        number, place = divmod(update, CHUNK)
        if number != self._chunk[0]:
            random = Random(f"{self._seed}/window/{number}")
            self._chunk = number, [self._draw(random) for _ in range(CHUNK)]
        return self._chunk[1][place]

    def _draw(self, random: Random) -> int:
        if not self._bounds:
            return int(random.random() * self.blocks)
        return bisect_right(self._bounds, random.random() * self._bounds[-1], hi=self.blocks - 1)


def check_sampling(settings: Settings, blocks: int) -> None:
    if not isinstance(settings.sampling, str) and len(settings.sampling) != blocks:
        raise InputError(
            f"sampling has {len(settings.sampling)} weights; give one for each of {blocks} blocks"
        )
