"""What every solver's answer is measured by. It shares no code with any of them.

An answer is a sparse matrix with a row for each fold, penalty and class, in that order, and a
column for each feature and then the intercept. Fold 0 is the whole data.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.special import entr, expit, logsumexp, softmax, xlogy

ACCURACY = 1e-6  # above the optimum, relative to the null objective
CHUNK_VALUES = 4_000_000  # of a dense matrix, widened to float64 at a time
BATCH_VALUES = 10_000_000  # samples times the models that share a product

# A loss takes `u` and `y` of shape (outputs, samples). `dual(theta)` is the least of
# `loss(u) − theta·u` over all u, and `curvature` the weighted Hessian in a shift of all u.


class Squared:
    def value(self, u, y):
        return (u - y)[0] ** 2 / 2

    def slope(self, u, y):
        return u - y

    def curvature(self, theta, y, weights):
        return np.ones((1, 1))

    def dual(self, theta, y):
        return -(theta**2 / 2 + theta * y)[0]


class Logistic:
    def value(self, u, y):
        return np.logaddexp(0, -y * u)[0]

    def slope(self, u, y):
        return -y * expit(-y * u)

    def curvature(self, theta, y, weights):
        return (np.abs(theta) * (1 - np.abs(theta)) @ weights)[None]

    def dual(self, theta, y):
        return (entr(np.abs(theta)) + entr(1 - np.abs(theta)))[0]


class Poisson:
    def value(self, u, y):
        return (np.exp(u) - y * u + xlogy(y, y) - y)[0]

    def slope(self, u, y):
        return np.exp(u) - y

    def curvature(self, theta, y, weights):
        return ((y + theta) @ weights)[None]

    def dual(self, theta, y):
        return (theta + entr(y + theta) + xlogy(y, y))[0]


class Multinomial:
    def value(self, u, y):
        return logsumexp(u, axis=0) - (u * y).sum(axis=0)

    def slope(self, u, y):
        return softmax(u, axis=0) - y

    def curvature(self, theta, y, weights):
        p = y + theta
        return np.diag(p @ weights) - (p * weights) @ p.T

    def dual(self, theta, y):
        return entr(y + theta).sum(axis=0)


LOSSES = {"lasso": Squared, "logistic": Logistic, "poisson": Poisson, "multinomial": Multinomial}


class Judge:
    def __init__(self, problem, data):
        self.problem, self.data, self.loss = problem, data, LOSSES[problem.loss]()
        self.y = data.y[None]
        if problem.loss == "multinomial":
            self.y = 1.0 * (data.y == np.arange(data.y.max() + 1)[:, None])
        self.offset = np.zeros(len(data.y)) if data.offset is None else data.offset
        self.weights = [rows / rows.sum() for rows in problem.training_rows(len(data.y))]

    @cached_property
    def X(self):
        return self.data.X if isinstance(self.data.X, np.ndarray) else self.data.matrix()

    def first_penalty(self):
        """The smallest `l1` that gives w = 0."""
        theta = self.loss.slope(self._null_values(self.weights[0]), self.y)
        return float(self._dual_norms(self._correlations(theta * self.weights[0])).max())

    def nulls(self):
        """The null objective of each fold."""
        return np.array([self.loss.value(self._null_values(s), self.y) @ s for s in self.weights])

    def objectives(self, answer, penalties):
        """(folds, penalties). An answer may hold the whole data's models alone."""
        found = []
        for batch in self._batches(answer, penalties):
            for W, u, l1, weights in batch:
                sizes = self._norms(W) @ np.sqrt(self._sizes)
                penalty = l1 * sizes.sum() + self.problem.l2 * (W**2).sum() / 2
                found.append(self.loss.value(u, self.y) @ weights + penalty)
        return np.reshape(found, (-1, len(penalties)))

    def lower_bounds(self, answer, penalties):
        """For each optimum, by weak duality. They are tight as far as the answer is optimal."""
        found = []
        for batch in self._batches(answer, penalties):
            thetas = [self.loss.slope(self._shifted(u, s), self.y) for _, u, _, s in batch]
            weighted = [theta * model[3] for theta, model in zip(thetas, batch, strict=True)]
            slopes = np.split(self._correlations(np.vstack(weighted)), len(batch))
            for (_, _, l1, weights), theta, G in zip(batch, thetas, slopes, strict=True):
                found.append(self._dual_value(theta, self._dual_norms(G), l1, weights))
        return np.reshape(found, (-1, len(penalties)))

    def _dual_value(self, theta, norms, l1, weights):
        def at(theta):
            return (self.loss.dual(theta, self.y) + theta[0] * self.offset) @ weights

        best = at(theta * min(1, l1 / norms.max()))
        if l2 := self.problem.l2:
            best = max(
                best, at(theta) - (np.maximum(norms - l1, 0) ** 2 * self._sizes).sum() / 2 / l2
            )
        return best

    def _batches(self, answer, penalties):
        """Lists of models: coefficients, linear values, `l1`, and the samples' weights."""
        answer, outputs = csr_array(answer), len(self.y)
        count, step = answer.shape[0] // outputs, max(1, BATCH_VALUES // self.y.size)
        for start in range(0, count, step):
            models = answer[start * outputs : min(start + step, count) * outputs].toarray()
            W, b = models[:, :-1], models[:, -1:]
            U = self._product(W) + b + self.offset
            pairs = zip(*(np.split(a, len(W) // outputs) for a in (W, U)), strict=True)
            yield [
                (w, u, penalties[k % len(penalties)], self.weights[k // len(penalties)])
                for k, (w, u) in enumerate(pairs, start)
            ]

    def _product(self, W):
        used = np.flatnonzero(W.any(axis=0))
        if issparse(self.X):
            return np.ascontiguousarray((self.X[:, used] @ W[:, used].T).T)
        parts = [W[:, used] @ self.X[rows].take(used, 1).astype(float).T for rows in self._chunks()]
        return self.data.unit * np.hstack(parts)

    def _correlations(self, thetas):
        if issparse(self.X):
            return thetas @ self.X
        parts = (thetas[:, rows] @ self.X[rows].astype(float) for rows in self._chunks())
        return self.data.unit * sum(parts)

    def _chunks(self):
        step = max(1, CHUNK_VALUES // self.X.shape[1])
        return [slice(start, start + step) for start in range(0, self.X.shape[0], step)]

    @cached_property
    def _sizes(self):
        """Of the groups; without any, each feature is one."""
        widths = self.data.widths()
        return widths if self.problem.grouped else np.ones(widths.sum(), int)

    def _norms(self, W):
        if not self.problem.grouped:
            return np.abs(W)
        return np.sqrt(np.add.reduceat(W**2, np.cumsum(self._sizes) - self._sizes, axis=1))

    def _dual_norms(self, G):
        return self._norms(G) / np.sqrt(self._sizes)

    def _null_values(self, weights):
        return self._shifted(np.zeros_like(self.y) + self.offset, weights)

    def _shifted(self, u, weights):
        """`u` with the best intercept, whose slopes sum to 0 as a dual point's must."""
        if not self.problem.intercept:
            return u
        for _ in range(100):
            theta = self.loss.slope(u, self.y)
            slopes = theta @ weights
            if np.abs(slopes).max() <= 1e-12 * np.abs(theta).mean():
                return u
            step = np.linalg.lstsq(self.loss.curvature(theta, self.y, weights), slopes, 1e-10)[0]
            damping = 1 if self.problem.loss == "lasso" else max(1, np.abs(step).max())
            u = u - step[:, None] / damping
        raise ArithmeticError("the best intercept was not found")
