"""The slack of a loss's own dual point, against its definition in 60-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from pytest import approx

from degas_zmq.glm import losses


def fenchel_young(name, u, y, theta):
    if name == "lasso":
        return (u - y) ** 2 / 2 + theta**2 / 2 + theta * y - theta * u
    p = -y * theta
    entropy = sum(q * q.ln() for q in (p, 1 - p) if q > 0)
    return (1 + (-y * u).exp()).ln() + entropy - theta * u


@pytest.mark.parametrize("name", losses.LOSSES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("spread", [1, 30, 2_000])
def test_the_slack_is_the_fenchel_young_gap_at_every_scale(name, intercept, spread, monkeypatch):
    monkeypatch.setattr(losses, "CACHE_VALUES", 7)
    random, loss = np.random.default_rng(spread), losses.LOSSES[name]
    u, y = spread * random.normal(size=20), random.choice([-1.0, 1.0], 20)
    weights = random.dirichlet(np.ones(20))
    totals = loss.groups(y) @ (weights * loss.derivatives(u, y)[0]) if intercept else None
    factors, slack = loss.own_dual(u, y, weights, weights @ loss.value(u, y), totals)
    with localcontext(prec=60):
        u, y, weights = (np.array([*map(Decimal, values)]) for values in (u, y, weights))
        theta = u - y if name == "lasso" else -y / (1 + np.exp(y * u))
        if intercept:
            theta *= np.where(y > 0, Decimal(factors[0]), Decimal(factors[-1]))
            theta -= weights @ theta if name == "lasso" else 0
            assert float(weights @ theta) == approx(0, abs=1e-12)
        for s in 0.0, 0.3, 1 - 1e-5, 1.0:
            terms = [fenchel_young(name, *at) for at in zip(u, y, Decimal(s) * theta, strict=True)]
            assert slack(s) == approx(float(weights @ terms), rel=1e-8, abs=1e-20)
