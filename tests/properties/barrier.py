"""An interior-point method for a small `Case`, and a test of whether it has an optimum at all.

They share nothing with the product. Newton's steps come from the singular values of the weighted
data and never from a Hessian, so they keep their digits beside near copies and uneven scales.
"""

import numpy as np
from scipy.linalg import svd
from scipy.optimize import linprog
from scipy.special import softmax

from tests.families.oracle import loss_and_slope

BARRIERS = 10.0 ** -np.arange(2, 11, 2)  # as shares of the null objective
MOST_STEPS = 40  # for each barrier
COPIES = 3e-9  # columns that agree to this share count as one


class Barrier:
    """The objective with smoothed norms and logarithms for bounds, in `x`: W by rows, then b."""

    def __init__(self, case):
        self.case = case
        counts = case.shares > 0
        k, d = case.outputs, case.X.shape[1]
        self.shares, self.y = case.shares[counts], case.y[counts]
        self.offsets = 0.0 if case.offsets is None else case.offsets[counts, None]
        self.centre = case.intercept * (self.shares @ case.X[counts])
        self.A = np.column_stack([case.X[counts] - self.centre, np.ones(counts.sum())])
        if case.intercept:  # centring leaves rounding in a constant column
            self.A[:, :-1] *= np.ptp(case.X[counts], axis=0) > 0
        end = np.inf if case.intercept else 0.0
        self.low = np.append(case.low, -end).repeat(k)
        self.high = np.append(case.high, end).repeat(k)
        self.moves = (self.low < self.high) & self.A.any(axis=0).repeat(k)
        size = np.sqrt(self.shares @ self.A**2).repeat(k)
        self.reach = 1 / np.where(size > 0, size, 1.0)  # moves the predictions by about 1
        self.units = np.append(case.units, 0.0).repeat(k)
        factors = np.append(case.factor, 0.0).repeat(k)
        self.ridge = case.l2 * factors * self.units**2
        groups = np.arange((d + 1) * k).reshape(d + 1, k)
        for members in case.members:
            groups[members] = groups[members[0], 0]
        self.same = groups.ravel()[:, None] == groups.ravel()
        self.sizes = self.same.sum(axis=1)
        self.pulls = case.l1 * factors * np.sqrt(self.sizes) * self.units

    def start(self):
        """A point just inside the bounds, with small predictions."""
        margin = np.minimum(0.01 * self.reach, (self.high - self.low) / 4) * self.moves
        return np.clip(0.0, self.low + margin, self.high - margin)

    def model(self, x):
        W = x.reshape(-1, self.case.outputs)
        return W[:-1], W[-1] - self.centre @ W[:-1]

    def losses(self, x, shift=0.0):
        u = self.A @ x.reshape(-1, self.case.outputs) + self.offsets + shift
        return u, *loss_and_slope(self.case.name, u if u.shape[1] > 1 else u[:, 0], self.y)

    def rooms(self, x):
        """The distances to the lower and the upper bounds, in shape (2, coordinates)."""
        return np.where(self.moves, [x - self.low, self.high - x], np.inf)

    def value(self, x, mu):
        """A wall fades with distance, or it would push a flat direction out to infinity."""
        rooms = self.rooms(x)
        if (rooms <= 0).any():
            return np.inf
        root = np.sqrt(mu**2 + self.same @ (self.pulls * x) ** 2)
        norms = ((root - mu * np.log(mu + root)) / self.sizes).sum()
        walls = mu * np.log1p(self.reach / rooms).sum()
        return self.shares @ self.losses(x)[1] + self.ridge @ x**2 / 2 + norms + walls

    def newton(self, x, mu):
        """Return the step, and the decrease that its slope promises."""
        u, _, slopes = self.losses(x)
        z = self.pulls * x
        root = np.sqrt(mu**2 + self.same @ z**2)
        near, far = 1 / self.rooms(x), 1 / (self.rooms(x) + self.reach)
        push = mu * self.reach * near * far
        gradient = (self.A.T @ (slopes.reshape(u.shape) * self.shares[:, None])).ravel()
        gradient += self.ridge * x + self.pulls * z / (mu + root) + push[1] - push[0]
        unit = z / np.maximum(np.sqrt(self.same @ z**2), 1e-300)
        bend = np.eye(len(x)) - self.same * np.outer(unit * (1 - np.sqrt(mu / root)), unit)
        roots = [
            np.einsum("ij,ilk->iljk", self.A, self.roots(x, u)).reshape(-1, len(x)),
            bend * self.pulls / np.sqrt(mu + root),
            np.diag(np.sqrt(self.ridge + (push * (near + far)).sum(axis=0))),
        ]
        M = np.vstack(roots)[:, self.moves]
        norms = np.maximum(np.linalg.norm(M, axis=0), 1e-150)
        _, values, V = svd(np.linalg.qr(M / norms, mode="r"), lapack_driver="gesvd")
        V = V[values > COPIES] / values[values > COPIES, None] / norms
        step = np.zeros(len(x))
        step[self.moves] = -(V @ gradient[self.moves]) @ V
        return step, -gradient @ step

    def roots(self, x, u):
        """A square root of each sample's weighted curvature, (samples, outputs, outputs)."""
        if self.case.outputs > 1:
            p = softmax(u, axis=1)
            root = np.sqrt(p * self.shares[:, None])
            return root[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :])
        slopes = [self.losses(x, shift)[2] for shift in (-1e-5, 1e-5)]
        least = 1e-4 * np.abs(slopes[0]) / (1 + np.abs(u[:, 0] - self.y))  # where it is a line
        curvatures = np.maximum((slopes[1] - slopes[0]) / 2e-5, least)
        return np.sqrt(curvatures * self.shares)[:, None, None]


def best_model(case, null):
    """Return coefficients within the bounds and intercepts, whose objective is nearly the least."""
    barrier = Barrier(case)
    x = barrier.start()
    if not barrier.moves.any():
        return barrier.model(x)
    with np.errstate(all="ignore"):  # a trial point may overflow, or leave the bounds
        for mu in BARRIERS * null:
            value = barrier.value(x, mu)
            for _ in range(MOST_STEPS):
                step, decrease = barrier.newton(x, mu)
                if not decrease > mu / 10:
                    break
                for share in 0.25 ** np.arange(30):
                    trial = barrier.value(x + share * step, mu)
                    if trial <= value - share * decrease / 10:
                        x, value = x + share * step, trial
                        break
                else:
                    break
    return barrier.model(x)


def has_optimum(case):
    """Whether no direction without a penalty raises some margin and lowers none."""
    if case.name in ("lasso", "huber", "gamma"):
        return True
    barrier = Barrier(case)
    A, y, k = barrier.A, barrier.y, case.outputs
    pinned = np.zeros(len(y), bool)
    if k > 1:
        leads = np.eye(k)[y.astype(int), None, :] - np.eye(k)
        margins = np.einsum("ij,ilk->iljk", A, leads).reshape(len(y) * k, -1)
        pinned = pinned.repeat(k)
    elif case.name == "logistic":
        margins = A * y[:, None]
    else:
        margins, pinned = -A, y > 0
    is_free = (barrier.pulls == 0) & (barrier.ridge == 0) & margins.any(axis=0)
    margins = margins / np.maximum(np.linalg.norm(margins, axis=0), 1e-300)
    up, down = is_free & np.isinf(barrier.high), is_free & np.isinf(barrier.low)
    U, values, _ = np.linalg.svd(margins[:, up & down], full_matrices=False)
    U = U[:, values > COPIES]
    rays = np.hstack([margins[:, up & ~down], -margins[:, down & ~up]])
    rays -= U @ (U.T @ rays)
    lengths = np.linalg.norm(rays, axis=0)
    M = np.hstack([U, rays[:, lengths > COPIES] / lengths[lengths > COPIES]])
    if not M.size:
        return True
    bounds = [(-1, 1)] * U.shape[1] + [(0, 1)] * (M.shape[1] - U.shape[1])
    walls = np.vstack([-M, M[pinned]])
    return -linprog(-M.sum(axis=0), walls, np.zeros(len(walls)), bounds=bounds).fun < 1e-5
