"""A constrained problem by the extended ADMM: a portfolio of least risk for its return.

minimise    zᵀQz/2 − μ·z
subject to  Σ z = 1,  0 ≤ z ≤ 0.1

The budget ties the assets together, so it is the constraint. The bounds split, so they are r.
"""

import numpy as np

import degas_zmq as dz
from degas_zmq.operators import Affine, Box, ExtendedADMM, Quadratic

ASSETS = 40
rng = np.random.default_rng(0)
Q = np.cov(rng.normal(size=(ASSETS, 250)))
mu = rng.uniform(0, 0.4, ASSETS)

operator = ExtendedADMM(
    Quadratic(Q, -mu),
    r=Box(0, 0.1),
    constraint=Affine(np.ones((1, ASSETS)), [1]),
    blocks=5,
)
result = dz.solve(operator, workers=2, tol=1e-9)
z = result.solution

print(result.status, "with", (z > 1e-6).sum(), "assets held")
print(f"budget {z.sum():.6f}, largest share {z.max():.6f}, objective {z @ Q @ z / 2 - mu @ z:.6f}")
