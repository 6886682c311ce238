"""Solve Ax = b, for a positive definite A that is not diagonally dominant.

T(x) = x − (Ax − b)/L is averaged for any L ≥ ‖A‖, which is all that DEGAS needs.
"""

import numpy as np

import degas_zmq as dz

rng = np.random.default_rng(0)
G = rng.normal(size=(800, 200))
A, b = G.T @ G, rng.normal(size=200)
L = np.linalg.norm(A, 2)

result = dz.fixed_point(
    lambda x, block: x[block] - (A[block] @ x - b[block]) / L,
    np.zeros(200),
    blocks=10,
    workers=2,
    tol=1e-9,
)

print(result.status, "after", result.updates, "updates")
print(f"largest error: {abs(result.x - np.linalg.solve(A, b)).max():.1e}")
