"""The benchmark against other solvers judges rightly, and poses each the same problem."""

import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from benchmarks import generated, ours, peers
from benchmarks.judge import ACCURACY, Judge
from benchmarks.problems import Data, Problem, path_of
from benchmarks.reference import Reference
from benchmarks.runners import OurCommand
from benchmarks.tolerances import TOLERANCES, loosest
from tests.families.oracle import Case, draw_targets
from tests.support import make_problem


def table(random, rows=300):
    """Levels whose order as text differs from their order as numbers."""
    columns = {
        "age": random.normal(size=rows),
        "zone": random.choice([2, 10, 31], rows),
        "fuel": random.choice(["petrol", "diesel"], rows),
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("loss", "l2", "grouped"),
    [
        ("lasso", 0.0, False),
        ("logistic", 0.05, False),
        ("poisson", 0.0, True),
        ("multinomial", 0.0, False),
    ],
)
def test_the_judge_agrees_with_the_oracle(loss, l2, grouped, intercept):
    random = np.random.default_rng(0)
    frame = table(random).astype({"zone": "category", "fuel": "category"})
    X = pd.get_dummies(frame).to_numpy(float)
    offset = random.normal(size=len(X)) / 3 if loss == "poisson" else None
    data = Data(frame, draw_targets(loss, X, random), offset)
    problem = Problem(
        "", loss, 0.01, l2, intercept=intercept, grouped=grouped, categorical=("zone",)
    )
    groups = np.array([0, 1, 1, 1, 2, 2]) if grouped else None
    case = Case(loss, X, data.y, 0.01, l2, offsets=offset, groups=groups, intercept=intercept)
    judge, optimum = Judge(problem, data), case.optimum()

    poor = random.normal(size=(case.outputs, 7)) * np.append(np.ones(6), intercept)
    expected = case.objective(poor[:, :-1].T, poor[:, -1])
    assert judge.objectives(csr_array(poor), [0.01]).item() == pytest.approx(expected, rel=1e-12)
    assert judge.lower_bounds(csr_array(poor), [0.01]).item() <= optimum
    good = ours.fitter(problem, data)(1e-10).answer()
    assert judge.lower_bounds(good, [0.01]).item() == pytest.approx(optimum, rel=1e-7)

    (null,), first = judge.nulls(), judge.first_penalty()
    assert null == pytest.approx(case.null(), rel=1e-9)
    assert replace(case, l1=first).optimum() == pytest.approx(null, rel=1e-8)
    assert replace(case, l1=0.95 * first).optimum() < null * (1 - 1e-8)


def test_every_model_of_every_fold_counts(tmp_path, monkeypatch):
    monkeypatch.setenv("DEGAS_DATA", str(tmp_path))
    random = np.random.default_rng(1)
    frame = table(random).assign(years=random.uniform(0.5, 2, 300))
    frame["y"] = random.poisson(frame["years"] * np.exp(frame["age"] / 2 + (frame["zone"] == 2)))
    frame.to_parquet(tmp_path / "claims.parquet")
    problem = Problem(
        "claims.parquet", "poisson", intercept=True, exposure="years", categorical=("zone",)
    )
    reference = Reference("claims", path_of(problem, path=4, folds=2))
    answer = ours.fitter(reference.problem, reference.data)(1e-8).answer()
    assert answer.shape == (3 * 4, 7)
    assert 0 <= reference.excess(answer) <= ACCURACY
    assert reference.excess(answer[:-1]) == np.inf
    for model in 1, 11:
        spoiled = answer.toarray()
        spoiled[model, 0] += 0.01
        assert reference.excess(csr_array(spoiled)) > ACCURACY
    assert reference.excess(OurCommand(reference, tmp_path).run(1e-8, 100).answer) <= ACCURACY


def test_bytes_with_a_unit_pose_the_problem_of_their_floats():
    X, y = make_problem("lasso", 200, 5)
    pixels = np.clip(30 * X + 128, 0, 255).astype(np.uint8)
    problem, data = Problem("", "lasso", 0.01, 0.02, intercept=True), Data(pixels, y, unit=1 / 255)
    answer = ours.fitter(problem, data)(1e-10).answer()
    optimum = Case("lasso", pixels / 255, y, 0.01, 0.02).optimum()
    assert Judge(problem, data).objectives(answer, [0.01]).item() == pytest.approx(optimum)


@pytest.mark.parametrize("power", [0.5, 1, 2])
@pytest.mark.parametrize("start", [0.3, 1e-4, 1e-12])
@pytest.mark.parametrize("wanted", [0.3, 1e-3, 3e-9])
def test_the_search_finds_the_loosest_tolerance(wanted, start, power):
    assert loosest(lambda tol: 0.9 * ACCURACY * (tol / wanted) ** power, start) == wanted


def test_the_search_backs_off_from_a_time_out_and_gives_up_on_failure():
    assert loosest(lambda tol: None if tol < 1e-5 else tol / 101, 1e-6) == 1e-4
    assert loosest(lambda tol: None if tol < 1e-5 else tol, 1e-3) is None
    assert loosest(lambda tol: None, 1e-3) is None
    assert loosest(lambda tol: np.nan, TOLERANCES[0]) is None


def test_the_command_prints_a_row_and_surveys_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DEGAS_DATA", str(tmp_path))
    X, y = make_problem("lasso", 60, 20)
    np.savez(tmp_path / "leukemia_golub.npz", X=X, y=y)
    arguments = ["leukemia-lasso", "--only", "scikit-learn", "--python", sys.executable]
    peers.main([*arguments, "--repeats", "1"])
    row = capsys.readouterr().out.splitlines()[2]
    cells = [cell.strip("* ") for cell in row.strip("|").split("|")]
    assert cells[3] == cells[7] == "scikit-learn"
    assert float(cells[5]) == pytest.approx(float(cells[1]) / float(cells[4]), rel=0.07)
    found = json.loads((tmp_path / "findings/leukemia-lasso.json").read_text())
    assert found["solvers"]["scikit-learn"]["tol"] in TOLERANCES
    peers.main([*arguments, "--survey"])
    assert "scikit-learn" not in capsys.readouterr().err


def test_genotypes_are_linked_counts_of_the_rarer_allele():
    X, y = generated.genotypes(2000, 300)
    assert X.dtype == np.int8
    assert set(np.unique(X)) == {0, 1, 2}
    assert 0.03 < X.mean(axis=0).min() / 2 < X.mean(axis=0).max() / 2 < 0.54
    assert np.diag(np.corrcoef(X.T), 1).mean() > 0.5
    assert y.var() == pytest.approx(2, rel=0.1)
