"""What the master asks of one solve. It needs no other module of this package."""

from msgspec import Struct


class Effort(Struct, frozen=True):
    goal: float  # the gap at which to stop, in the objective's units
    sweeps: int  # the most
    threads: int
    caution: float  # at the start
