"""PageRank of a random graph: the fixed point of T(x) = 0.85·Px + 0.15/n.

T contracts in the 1-norm on every graph, but in the Euclidean norm, which the paper's theorems
use, only if ‖P‖ < 1/0.85. As P ≥ 0 it also contracts in a weighted maximum norm, and under that
older condition the same updates converge too, whatever the delays.
"""

import numpy as np
from scipy import sparse

import degas_zmq as dz

PAGES, LINKS, DAMPING = 2000, 8, 0.85
rng = np.random.default_rng(0)
sources = np.repeat(np.arange(PAGES), LINKS)
targets = (PAGES * rng.random(sources.size) ** 2).astype(int)  # early pages are popular
P = sparse.csr_array((np.full(sources.size, 1 / LINKS), (targets, sources)), shape=(PAGES, PAGES))


def surf(x, block):
    return DAMPING * (P[block] @ x) + (1 - DAMPING) / PAGES


def show(progress):
    print(f"{progress.updates:5} updates, residual {progress.residual:.1e}")


result = dz.fixed_point(
    surf, np.full(PAGES, 1 / PAGES), blocks=8, workers=2, tol=1e-9, callback=show
)

print(result.status, "with top pages", np.argsort(-result.x)[:5])
print(f"total rank: {result.x.sum():.6f}")
