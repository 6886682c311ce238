"""The operator of this folder's run: x ← factor·(x reversed) + 1, 2, 3, …"""

import numpy as np

import degas_zmq as dz


class Halving(dz.Certified):
    def __init__(self, factor):
        super().__init__(np.zeros(12), 4)
        self.factor = factor

    def apply(self, i, x):
        return (self.factor * x[::-1] + np.arange(1, 13))[self.blocks[i]]

    def measure(self, i, x):
        return np.abs(self.apply(i, x) - x[self.blocks[i]]).sum()

    def judge(self, x, total):
        return {"gap": total / (1 - self.factor), "sum": x.sum()}
