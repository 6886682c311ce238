"""T(x) = (x + target) / 2, whose fixed point is the target."""

import numpy as np

import degas_zmq


class Halving(degas_zmq.Operator):
    def apply(self, i, x):
        block = self.blocks[i]
        return (x[block] + np.arange(6.0)[block]) / 2


def make():
    return Halving(np.zeros(6), 3)
