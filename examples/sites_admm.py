"""A Lasso by consensus ADMM over sites that keep their rows, certified by the duality gap.

Site i has the file site-i.csv, with no header: the features A_i, and in the last column the targets
b_i. Together the sites minimise

    Σ_i ‖A_i z − b_i‖²/2 + l1·‖z‖₁.

The loss is a sum, so that nobody needs to know the number of rows; scikit-learn's alpha is l1 over
that number. Only a worker opens a file. What leaves a site is its block of x, which the other sites
see too, and the sums in `measure`. These hold no row, but they do reveal statistics of its data.

From the repository's root, this makes up four sites in a new folder and solves their problem:

    python examples/sites_admm.py sites

The command then solves it on one machine:

    degas-zmq solve --operator examples/sites_admm.py:make --param folder=sites --out pooled

Or start a master, and at each site a worker that loads only the files that are there:

    degas-zmq master --operator examples/sites_admm.py:make --param folder=sites --out apart
    degas-zmq worker apart/connect.json --operator examples/sites_admm.py:make --holds 0
    degas-zmq worker apart/connect.json --operator examples/sites_admm.py:make --holds 1-3
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

import degas_zmq as dz


class Site(NamedTuple):
    """What a worker keeps of one site."""

    A: np.ndarray
    b: np.ndarray
    factor: tuple  # Cholesky's, of I + step·AᵀA
    pull: np.ndarray  # step·Aᵀb


class Sites(dz.ShardedOperator, dz.Certified):
    """Consensus ADMM in its Douglas-Rachford form, with a block x_i for each site.

        z = soft(mean of the x_i, step·l1/sites)        T_i(x) = x_i + prox_i(2z − x_i) − z

    Here prox_i is the proximal map of step times site i's loss. Any positive step converges. For
    features of variance 1, one over a site's number of rows is a quick one.
    """

    def __init__(self, folder, sites, features, l1, step):
        if l1 <= 0 or step <= 0:
            raise ValueError(f"l1 is {l1} and step is {step}; give positive numbers")
        super().__init__(np.zeros(sites * features), blocks=sites)
        self.folder, self.features, self.l1, self.step = Path(folder), features, l1, step

    # The master keeps the mean of the blocks current, so a task needs no other site's block.

    def summarize(self, x):
        return x.reshape(-1, self.features).mean(axis=0)

    def update_summary(self, summary, i, change):
        summary += change / len(self.blocks)

    def read(self, x, summary, i):
        return x[self.blocks[i]], summary

    def consensus(self, mean):
        """Return the coefficients z for a mean of the blocks."""
        threshold = self.step * self.l1 / len(self.blocks)
        return mean - np.clip(mean, -threshold, threshold)

    def solution(self, x):
        return self.consensus(self.summarize(x))

    # The next three run on a worker that holds site i.

    def load(self, i):
        """Read the site's file, and do the work that all its updates share."""
        path = self.folder / f"site-{i}.csv"
        table = np.loadtxt(path, delimiter=",", ndmin=2)
        if table.shape[1] != self.features + 1:
            raise ValueError(f"{path} has {table.shape[1] - 1} features, not {self.features}")
        A, b = table[:, :-1], table[:, -1]
        factor = cho_factor(np.eye(self.features) + self.step * (A.T @ A))
        return Site(A, b, factor, self.step * (A.T @ b))

    def apply(self, i, site, own, mean):
        """Return block i of T(x)."""
        z = self.consensus(mean)
        return own + cho_solve(site.factor, 2 * z - own + site.pull) - z

    def measure(self, i, site, own, mean):
        """Return the site's share of ‖r‖², b·r and Aᵀr, where r = b − Az."""
        r = site.b - site.A @ self.consensus(mean)
        return np.concatenate([[r @ r, site.b @ r], site.A.T @ r])

    def judge(self, x, total):
        """On the master: return the duality gap of the pooled problem, relative to its objective.

        Any θ with max |Aᵀθ| ≤ l1 makes b·θ − ‖θ‖²/2 a lower bound on the optimum. The residuals r
        are such a θ once they are scaled down.
        """
        squares, product, correlations = total[0], total[1], total[2:]
        z = self.solution(x)
        objective = squares / 2 + self.l1 * np.abs(z).sum()
        scale = self.l1 / max(self.l1, np.abs(correlations).max())
        bound = scale * product - scale**2 * squares / 2
        gap = (objective - bound) / objective if objective else 0.0
        return {"gap": gap, "objective": objective, "selected": np.count_nonzero(z)}


def make(folder="sites", sites=4, features=20, l1=200.0, step=0.001):
    """Build the operator, and open no file. Each of these keywords is a `--param`."""
    return Sites(folder, sites, features, l1, step)


def make_up_sites(folder, sites=4, features=20):
    """Write a new folder of sites with one sparse model, and unequal sizes and populations."""
    random = np.random.default_rng(0)
    truth = np.zeros(features)
    truth[::4] = random.uniform(1, 2, truth[::4].size)
    folder.mkdir(parents=True)
    for i in range(sites):
        centre = random.normal(scale=0.3, size=features)
        A = random.normal(centre, size=(random.integers(500, 1500), features))
        b = A @ truth + random.normal(size=len(A))
        np.savetxt(folder / f"site-{i}.csv", np.column_stack([A, b]), delimiter=",")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(scratch, "sites")
        if not folder.exists():
            make_up_sites(folder)
        result = dz.solve(make(folder), workers=2, tol=1e-8)
    print(f"{result.status} after {result.updates} updates, with a gap of {result.residual:.1e}")
    print("features selected:", np.flatnonzero(result.solution))
