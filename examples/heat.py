"""A custom operator across `master` and `worker`: the steady temperature of a cooled rod.

From the repository's root, in two terminals (start as many workers as you like):

    degas-zmq master --operator examples/heat.py:rod --tol 1e-9 --out rod
    degas-zmq worker rod/connect.json --operator examples/heat.py:rod

No code crosses the network: each process imports this file and calls `rod()` itself.
"""

import numpy as np

import degas_zmq as dz


class Rod(dz.Operator):
    """Jacobi's step for (2 + cooling)·x_j − x_{j−1} − x_{j+1} = heating_j, with both ends at 0."""

    def __init__(self, heating, cooling, blocks):
        super().__init__(np.zeros(len(heating)), blocks)
        self.heating, self.cooling = heating, cooling

    def read(self, x, summary, i):
        """On the master: a task carries its block and the two neighbours, not all of x."""
        block = self.blocks[i]
        return (x[max(block.start - 1, 0) : block.stop + 1],)

    def apply(self, i, near):
        """In a worker: block i of T(x), from what `read` returned."""
        near = np.pad(near, (int(i == 0), int(i == len(self.blocks) - 1)))
        return (near[:-2] + near[2:] + self.heating[self.blocks[i]]) / (2 + self.cooling)


def rod():
    return Rod(heating=np.linspace(0, 1, 1000), cooling=0.2, blocks=10)
