"""The slack of a loss's own dual point, against its definition in 60-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from pytest import approx

from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.losses.base import Sums
from degas_zmq.glm.vectors import limited_exp


def fenchel_young(name, u, y, theta):
    if name == "lasso":
        return (u - y) ** 2 / 2 + theta**2 / 2 + theta * y - theta * u
    p = -y * theta
    entropy = sum(q * q.ln() for q in (p, 1 - p) if q > 0)
    return (1 + (-y * u).exp()).ln() + entropy - theta * u


@pytest.mark.parametrize("name", ["lasso", "logistic"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("spread", [1, 30, 2_000])
def test_the_slack_is_the_fenchel_young_gap_at_every_scale(name, intercept, spread):
    random, loss = np.random.default_rng(spread), make_loss(name)
    at = u, y, weights = (
        spread * random.normal(size=20),
        random.choice([-1.0, 1.0], 20),
        random.dirichlet(np.ones(20)),
    )
    values, slopes, tallies = loss.measure(*at)
    assert values == approx(loss.value(u, y), rel=1e-14, abs=1e-300)
    assert slopes == approx(loss.derivatives(u, y)[0], rel=1e-14, abs=1e-300)
    groups = np.array([y > 0, y < 0] if loss.group_count == 2 else [np.ones(len(y))])
    totals = groups @ (weights * slopes) if intercept else None
    sums = Sums(weights @ values, tallies, totals)
    factors = loss.group_scales(sums)
    with localcontext(prec=60):
        u, y, weights = (np.array([*map(Decimal, values)]) for values in (u, y, weights))
        theta = u - y if name == "lasso" else -y / (1 + np.exp(y * u))
        if intercept:
            theta *= np.where(y > 0, Decimal(factors[0]), Decimal(factors[-1]))
            theta -= weights @ theta if name == "lasso" else 0
            assert float(weights @ theta) == approx(0, abs=1e-12)
        for s in 0.0, 0.3, 1 - 1e-5, 1.0:
            terms = [
                fenchel_young(name, *one) for one in zip(u, y, Decimal(s) * theta, strict=True)
            ]
            exact, bound = float(weights @ terms), loss.slack_bound(sums, s * factors)
            found = bound if loss.quadratic else loss.scaled_slack(*at, s * factors)
            assert found == approx(exact, rel=1e-8, abs=1e-20)
            assert bound >= exact * (1 - 1e-8) - 1e-20


def test_the_compiled_exponential_is_right_to_the_last_digits():
    x = np.random.default_rng(0).normal(size=10_001) * np.geomspace(1e-9, 900, 10_001)
    np.testing.assert_allclose(limited_exp(x, 700.0), np.exp(x.clip(-700, 700)), rtol=5e-16)


@pytest.mark.parametrize(("name", "power"), [("poisson", 1), ("tweedie", 1.25), ("gamma", 2)])
def test_half_the_deviance_keeps_its_digits_near_and_far(name, power):
    random = np.random.default_rng(0)
    y = np.exp(random.uniform(-20, 20, 700))
    u = np.log(y) + random.choice([-1, 1], 700) * np.geomspace(1e-3, 50, 700)
    y[::3] *= power == 2
    values = make_loss(name, {"power": power}).value(u, y)
    a, b = Decimal(2 - power), Decimal(power - 1)

    def antiderivative(u, y):
        return ((a * u).exp() / a if a else u) + y * ((-b * u).exp() / b if b else -u)

    with localcontext(prec=60):
        for value, at, target in zip(values, map(Decimal, u), map(Decimal, y), strict=True):
            least = antiderivative(target.ln(), target) if target else 0
            assert value == approx(float(antiderivative(at, target) - least), rel=1e-10, abs=0)
