"""The gamma loss `y·exp(−u) + u − log y − 1`, with the mean `exp(u)`.

It suits positive amounts whose spread is in proportion to their mean. Each sample's loss has a
minimum, at `u = log y`, so it never levels off.
"""

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses.log_link import LogLink
from degas_zmq.glm.vectors import Mask


class Gamma(LogLink):
    name = "gamma"
    power = 2.0
    levels_off = False
    domain = "above 0"

    def accepts(self, y: Vector) -> Mask:
        return y > 0
