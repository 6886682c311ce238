"""Generated fixed-point problems. Each has one kernel, which takes any span of its rows.

The plain loop calls the kernel on all rows, and the operator on each block's.
"""

import numpy as np
from scipy import sparse

import degas_zmq as dz

CONTRACTION = 0.95


def random_rows(rows, columns, entries, random):
    """Return a sparse matrix whose rows are distributions over a few random columns."""
    weights = random.random((rows, entries)) + 0.1
    weights /= weights.sum(axis=1, keepdims=True)
    places = np.sort(random.integers(columns, size=(rows, entries), dtype=np.int32), axis=1)
    starts = np.arange(0, rows * entries + 1, entries, dtype=np.int32)
    return sparse.csr_array((weights.ravel(), places.ravel(), starts), shape=(rows, columns))


class Linear:
    """x = Mx + b, where each unknown depends on eight others, anywhere."""

    def __init__(self, size):
        random = np.random.default_rng(0)
        self.size = size
        self.M = CONTRACTION * random_rows(size, size, 8, random)
        self.b = random.random(size)

    def rows(self, span):
        return self.M[span], self.b[span]

    @staticmethod
    def kernel(x, span, M, b):
        return M @ x + b


class Grid(Linear):
    """The same for an implicit step of the heat equation on a square: the cheapest kernel."""

    def __init__(self, size):
        side = round(size**0.5)
        line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
        self.size = side * side
        self.M = sparse.csr_array(sparse.kronsum(line, line) * (0.98 / 4))
        self.b = np.random.default_rng(0).random(self.size)


class ValueIteration:
    """A decision process with four actions, each of which leads to five random states."""

    def __init__(self, size):
        random = np.random.default_rng(0)
        self.size = size
        self.P = [random_rows(size, size, 5, random) for _ in range(4)]
        self.rewards = random.random((4, size))

    def rows(self, span):
        return [P[span] for P in self.P], self.rewards[:, span].copy()

    @staticmethod
    def kernel(x, span, Ps, rewards):
        return np.max([r + CONTRACTION * (P @ x) for P, r in zip(Ps, rewards, strict=True)], axis=0)


class Lasso:
    """Proximal gradient steps on a sparse Lasso, by the rows of its Gram matrix."""

    def __init__(self, size):
        random = np.random.default_rng(0)
        A = random_rows(2 * size, size, 3, random)
        A.data *= random.choice([-1.0, 1.0], A.nnz)
        truth = random.normal(size=size) * (random.random(size) < 0.1)
        y = A @ truth + 0.1 * random.normal(size=2 * size)
        self.size = size
        self.Q = sparse.csr_array(A.T @ A)
        self.c = A.T @ y
        self.l1 = 0.05 * np.abs(self.c).max()
        self.step = 1 / abs(self.Q).sum(axis=1).max()

    def rows(self, span):
        return self.Q[span], self.c[span], self.step, self.l1

    @staticmethod
    def kernel(x, span, Q, c, step, l1):
        moved = x[span] - step * (Q @ x - c)
        return moved - np.clip(moved, -step * l1, step * l1)


class ByRows(dz.Operator):
    def __init__(self, problem, blocks=20):
        super().__init__(np.zeros(problem.size), blocks)
        self.kernel = problem.kernel
        self.rows = [problem.rows(block) for block in self.blocks]

    def apply(self, i, x):
        return self.kernel(x, self.blocks[i], *self.rows[i])


def plain_loop(problem, rows, tol):
    """Iterate on all `rows` at once, to the solver's stopping test. Returns x and the epochs."""
    x, start, epochs = np.zeros(problem.size), None, 0
    while True:
        new = problem.kernel(x, slice(None), *rows)
        epochs += 1
        residual = np.linalg.norm(new - x)
        start = start or residual
        if residual <= tol * start:
            return x, epochs
        x = new
