"""Every loss and penalty from its definition, minimised by SciPy. The product has no part in it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax, xlogy

from tests.glm.fitting import fit

LOSSES = ["lasso", "logistic", "poisson", "gamma", "tweedie", "huber", "multinomial"]
CLASSES = 3


def loss_and_slope(name, u, y, power=1.5, delta=1.35, classes=None):
    if name == "multinomial":
        own = np.eye(u.shape[1])[y.astype(int)]
        return logsumexp(u, axis=1) - (u * own).sum(axis=1), softmax(u, axis=1) - own
    if name == "lasso":
        return (u - y) ** 2 / 2, u - y
    if name == "logistic":
        return np.logaddexp(0, -y * u), -y * expit(-y * u)
    if name == "huber":
        r = np.abs(u - y)
        return np.where(r < delta, r**2 / 2, delta * (r - delta / 2)), np.clip(u - y, -delta, delta)
    mean, p = np.exp(np.maximum(u, -700)), power  # a mean of 0 has no negative power
    if name == "poisson":
        return mean - y * u + xlogy(y, y) - y, mean - y
    if name == "gamma":
        return y / mean + u - np.log(y) - 1, 1 - y / mean
    value = y ** (2 - p) / (1 - p) / (2 - p) - y * mean ** (1 - p) / (1 - p)
    return value + mean ** (2 - p) / (2 - p), mean ** (2 - p) - y * mean ** (1 - p)


def draw_targets(name, X, random, offsets=0.0):
    """From a model of that loss in which half of the features matter."""
    n, d = X.shape
    W = random.normal(size=(d, CLASSES)) * (np.arange(d) < d / 2)[:, None] / np.sqrt(d)
    U = (X - X.mean(axis=0)) @ W
    u = U[:, 0] + offsets
    if name == "multinomial":
        return (U + random.gumbel(size=U.shape)).argmax(axis=1).astype(float)
    if name == "logistic":
        return np.sign(u + random.logistic(size=n))
    if name in ("lasso", "huber"):
        return 3 * u + random.standard_t(3, n)
    counts, amounts = random.poisson(np.exp(u)), random.gamma(2.0, size=n)
    return {"poisson": 1.0 * counts, "gamma": amounts * np.exp(u), "tweedie": counts * amounts}[
        name
    ]


@dataclass
class Case:
    name: str
    X: np.ndarray
    y: np.ndarray
    l1: float = 0.0
    l2: float = 0.0
    weights: np.ndarray = None
    offsets: np.ndarray = None
    factors: np.ndarray = None
    groups: np.ndarray = None
    lower: np.ndarray = None
    upper: np.ndarray = None
    intercept: bool = True
    standardize: bool = False

    def __post_init__(self):
        n, d = self.X.shape
        self.outputs = int(self.y.max()) + 1 if self.name == "multinomial" else 1
        self.shares = (
            np.full(n, 1 / n) if self.weights is None else self.weights / self.weights.sum()
        )
        variances = self.shares @ (self.X - self.shares @ self.X) ** 2
        is_scaled = self.standardize & (np.ptp(self.X[self.shares > 0], axis=0) > 0)
        self.units = np.where(is_scaled, np.sqrt(variances), 1.0)[:, None]
        self.factor = np.ones(d) if self.factors is None else self.factors
        self.low = np.full(d, -np.inf) if self.lower is None else self.lower
        self.high = np.full(d, np.inf) if self.upper is None else self.upper
        labels = [] if self.groups is None else np.unique(self.groups)
        members = [np.flatnonzero(self.groups == label) for label in labels]
        self.members = [m for m in members if len(m) * self.outputs > 1]
        self.alone = ~np.isin(np.arange(d), np.concatenate([[], *self.members]))

    def fit(self, X=None, **options):
        fields = ["weights", "offsets", "factors", "groups", "lower", "upper"]
        fields += ["intercept", "standardize"]
        options |= {name: getattr(self, name) for name in fields}
        X, loss_options = self.X if X is None else X, {"classes": self.outputs}
        return fit(self.name, X, self.y, self.l1, self.l2, loss_options=loss_options, **options)

    def smooth(self, W, b):
        """The loss and the L2 term, with their gradients."""
        u = self.X @ W + b + (0 if self.offsets is None else self.offsets[:, None])
        u[self.shares == 0] = 0.0  # these may overflow
        values, slopes = loss_and_slope(self.name, u if self.outputs > 1 else u[:, 0], self.y)
        slopes = slopes.reshape(u.shape) * self.shares[:, None]
        ridge = self.l2 * self.factor[:, None] * self.units**2 * W
        return (
            self.shares @ values + (ridge * W).sum() / 2,
            self.X.T @ slopes + ridge,
            slopes.sum(0),
        )

    def objective(self, w, b):
        W = np.reshape(w, (-1, self.outputs))
        Z = self.factor[:, None] * self.units * W
        norms = sum(np.sqrt(Z[m].size) * np.linalg.norm(Z[m]) for m in self.members)
        return self.smooth(W, b)[0] + self.l1 * (np.abs(Z[self.alone]).sum() + norms)

    def null(self):
        """The loss at the feasible w that is nearest to 0, with the best intercept."""
        W = np.clip(0, self.low, self.high)[:, None] * np.ones(self.outputs)
        ridge = self.l2 * (self.factor[:, None] * (self.units * W) ** 2).sum() / 2
        bounds = [(None, None) if self.intercept else (0, 0)] * self.outputs
        return _lowest(lambda b: self.smooth(W, b)[::2], np.zeros(self.outputs), bounds).fun - ridge

    def optimum(self):
        """A coefficient is `P − Q`. A group's are `size·P`, which makes its norm smooth."""
        shape = d, k = self.X.shape[1], self.outputs
        linear = self.l1 * (self.factor * self.alone)[:, None] * self.units
        weights = [self.l1 * self.factor[m[0]] * np.sqrt(len(m) * k) for m in self.members]

        def model(x):
            P, Q, b, sizes = np.split(x, np.cumsum([d * k, d * k, k]))
            P, Q, scale = P.reshape(shape), Q.reshape(shape), np.ones((d, 1))
            for m, size in zip(self.members, sizes, strict=True):
                scale[m] = size
            return P, Q, b, sizes, scale

        def value(x):
            P, Q, b, sizes, scale = model(x)
            total, G, slopes = self.smooth(scale * P - Q, b)
            total += (linear * (P + Q)).sum()
            by_P, by_size = scale * G + linear, []
            for m, weight, size in zip(self.members, weights, sizes, strict=True):
                total += weight * (size**2 + ((self.units * P)[m] ** 2).sum()) / 2
                by_P[m] += weight * (self.units**2 * P)[m]
                by_size.append(weight * size + (G * P)[m].sum())
            return total, np.concatenate([by_P.ravel(), (linear - G).ravel(), slopes, by_size])

        ends, free = np.array([self.low, self.high]).T, [-np.inf, np.inf]
        of_P = np.where(self.alone[:, None], np.maximum(ends, 0), free).repeat(k, axis=0)
        of_Q = np.where(self.alone[:, None], np.maximum(-ends[:, ::-1], 0), 0).repeat(k, axis=0)
        bounds = [*of_P, *of_Q, *[free if self.intercept else (0, 0)] * k, *[free] * len(weights)]
        start = np.append(np.zeros(2 * d * k + k), np.ones(len(weights)))
        P, Q, b, _, scale = model(_lowest(value, start, bounds).x)
        return self.objective(scale * P - Q, b)


def _lowest(function, start, bounds):
    options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 5000, "maxcor": 30}
    with np.errstate(over="ignore", invalid="ignore"):  # a trial point may overflow
        return minimize(
            function, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        )
