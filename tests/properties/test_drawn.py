"""Options drawn together. `python -m benchmarks.drawn_fits --seed N` replays one draw."""

import numpy as np
import pytest
from msgspec.structs import replace
from pytest import approx

from tests.families.oracle import LOSSES, Case
from tests.families.test_certificate import draw_case
from tests.properties.barrier import best_model, has_optimum
from tests.properties.drawn import CONVERGED, REFUSED, draw, verdict


# The later seeds need a rescue with groups, a level of outliers, and a column without curvature.
@pytest.mark.parametrize("seed", [*range(60), 1123, 2481, 4049])
def test_a_drawn_fit_reaches_its_optimum_or_has_none(seed):
    assert verdict(draw(seed)) in (CONVERGED, REFUSED)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("penalty", ["groups", "bounds"])
def test_the_judge_agrees_with_scipy(name, penalty):
    case = draw_case(name, penalty)
    found = case.objective(*best_model(case, case.null()))
    assert found == approx(case.optimum(), abs=1e-8 * case.null())


def test_the_judge_knows_when_there_is_no_optimum():
    X = np.linspace(-1, 1, 10)[:, None]
    y = np.sign(X[:, 0])
    assert not has_optimum(Case("logistic", X, y))
    assert has_optimum(Case("logistic", X, y, upper=np.array([5.0])))
    assert has_optimum(Case("logistic", X, np.roll(y, 1)))


def test_the_judge_catches_a_model_that_is_wrongly_called_converged(monkeypatch):
    drawn = draw(0)
    tol, drawn.tol = drawn.tol, 10.0
    drawn.case.l1 /= 100
    monkeypatch.setattr("degas_zmq.glm.objective.problem.Problem.goal", lambda *_: np.inf)
    fits, said = drawn.fit()
    fits.models[:] = [replace(model, gap=0.0) for model in fits.models]
    drawn.tol = tol
    drawn.fit = lambda: (fits, said)
    with pytest.raises(AssertionError, match="above"):
        verdict(drawn)
