"""The `levels` stage, against SciPy on the one-hot matrix."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import degas_zmq as dz
from degas_zmq.data.catalog import open_source
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.slabs import Codes, Slab
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.levels.descent import LevelDescent
from degas_zmq.glm.matrix.nesting import find_parents
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.staged import levels
from tests.families.oracle import Case, draw_targets
from tests.glm.cluster import write_parts
from tests.glm.plans import fit_plan

LOSSES = ["lasso", "logistic", "poisson", "gamma", "tweedie", "huber"]
TOL = 1e-8


@pytest.fixture
def small_tables(monkeypatch):
    """Lets tables that an oracle can solve take the stage, on several threads."""
    monkeypatch.setattr(levels, "LEAST_LEVELS", 3)
    monkeypatch.setattr(levels, "ENTRIES_PER_THREAD", 1)


@pytest.fixture
def sweeps(monkeypatch):
    """The number of sweeps of each stage that ran in this process."""
    counts, minimise = [], LevelDescent.minimise

    def counted(self, *arguments):
        w = minimise(self, *arguments)
        counts.append(self.sweeps)
        return w

    monkeypatch.setattr(LevelDescent, "minimise", counted)
    return counts


def ranks(random, count, rows):
    chances = 1 / np.arange(1, count + 1)
    return random.choice(count, rows, p=chances / chances.sum())


def related_columns(random, rows, size):
    """A hierarchy three deep, a cross of its top with another column, and a column by itself."""
    top, other = ranks(random, 3, rows), ranks(random, size, rows)
    middle = top * size + ranks(random, size, rows)
    codes = {
        "top": top,
        "middle": middle,
        "bottom": middle * size + ranks(random, size, rows),
        "other": other,
        "cross": top * size + other,
        "alone": ranks(random, size**2, rows),
    }
    return {name: np.char.add("v", column.astype(str)) for name, column in codes.items()}


def one_hot(columns):
    blocks = [
        pd.get_dummies(column) if column.dtype.kind == "U" else column
        for column in columns.values()
    ]
    return np.column_stack(blocks).astype(float)


class Parts:
    def __init__(self, folder, columns, **reading):
        write_parts(folder, columns, 3)
        self.options = ReadOptions(data=str(folder), target="y", **reading)

    def catalog(self, seed):
        return open_source(self.options, seed)


def draw_case(seed):
    random = np.random.default_rng(seed)
    rows = 400
    columns = related_columns(random, rows, 3)
    for number in range(random.integers(3)):
        columns[f"x{number}"] = random.normal(2.0 * number, 1.0, rows)
    names = random.permutation(list(columns))[: random.integers(4, 9)]
    columns = {str(name): columns[name] for name in names}
    X = one_hot(columns)
    width, name = X.shape[1], LOSSES[seed % len(LOSSES)]

    def sometimes(value):
        return value if random.random() < 0.4 else None

    offsets = sometimes(random.normal(0, 0.3, rows))
    l1, l2 = [(3e-3, 0.0), (0.0, 3e-3), (1e-3, 1e-3)][random.integers(3)]
    is_number = ~np.isin(X, [0, 1]).all(axis=0)
    case = Case(
        name,
        X,
        draw_targets(name, 3 * X, random, 0.0 if offsets is None else offsets),
        l1,
        l2,
        weights=sometimes(random.uniform(0.1, 3, rows)),
        offsets=offsets,
        factors=sometimes(random.uniform(0.3, 3, width) * ~is_number),
        lower=sometimes(random.choice([-np.inf, -0.2, 0.0, 0.05], width)),
        upper=sometimes(random.choice([np.inf, 0.3], width)),
        intercept=random.random() < 0.8,
        standardize=random.random() < 0.3,
    )
    return case, columns


def fit_parts(folder, case, columns, workers, threads):
    sides = {"weights": case.weights, "offset": case.offsets}
    sides = {name: values for name, values in sides.items() if values is not None}
    table = Parts(folder, {**columns, **sides, "y": case.y}, **{name: name for name in sides})
    fields = "factors", "lower", "upper", "intercept", "standardize"
    options = {name: getattr(case, name) for name in fields}
    plan = Plan(loss=case.name, l1=[case.l1], l2=[case.l2], **options)
    return fit_plan(table, plan, Settings(tol=TOL), workers, threads)[0]


def assert_optimal(case, fits):
    (model,) = fits.coefficients(0)
    assert fits.models[0].gap <= TOL
    assert ((case.low <= model[:-1]) & (model[:-1] <= case.high)).all()
    objective = case.objective(model[:-1], model[-1])
    assert objective == pytest.approx(fits.models[0].objective, rel=1e-10)
    assert objective <= case.optimum() + TOL * case.null()


@pytest.mark.parametrize("seed", range(36))
def test_drawn_tables_reach_the_optimum(tmp_path, small_tables, seed):
    case, columns = draw_case(seed)
    fits = fit_parts(tmp_path / "parts", case, columns, 0, 1 + seed // 6 % 2)
    assert fits.method == "levels"
    assert_optimal(case, fits)


def test_worker_processes_reach_it_too(tmp_path, small_tables):
    case, columns = draw_case(1)
    fits = fit_parts(tmp_path / "parts", case, columns, 2, 1)
    assert fits.method == "levels"
    assert_optimal(case, fits)


def large_frame(rows=30_000):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(related_columns(random, rows, 40))
    effects = [random.normal(0, 0.5, rows)[pd.factorize(frame[name])[0]] for name in frame]
    return frame, sum(effects) + random.logistic(size=rows) > 0


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
def test_nested_and_crossed_columns_take_few_sweeps(sweeps, l1_ratio):
    """Sweeps that solve each column with the intercept alone need 64 to 149 here."""
    model = dz.LogisticRegression(C=1.0, l1_ratio=l1_ratio).fit(*large_frame())
    assert model.gap_ <= 1e-6
    assert 0 < sum(sweeps) <= 55


def test_a_path_with_folds_equals_that_of_the_one_hot_matrix(small_tables, sweeps):
    random = np.random.default_rng(2)
    columns = related_columns(random, 600, 4)
    X = one_hot(columns)
    y = draw_targets("lasso", 3 * X, random)
    alphas = np.geomspace(0.05, 0.005, 12)
    options = {"alphas": alphas, "l1_ratio": 0.7, "cv": 3, "tol": 1e-12}
    signs = y > 0
    plain = dz.ElasticNetCV(**options).fit(X, y)
    assert_allclose(
        dz.ElasticNetCV(**options).fit(pd.DataFrame(columns), y).mse_path_, plain.mse_path_, 1e-5
    )
    options = {"Cs": 1 / (600 * alphas), "l1_ratios": [0.7], "cv": 3, "tol": 1e-10}
    plain = dz.LogisticRegressionCV(**options).fit(X, signs)
    sweeps.clear()
    coded = dz.LogisticRegressionCV(**options).fit(pd.DataFrame(columns), signs)
    assert sweeps
    assert_allclose(coded.coef_, plain.coef_, atol=1e-4)


def test_levels_that_only_rows_of_no_weight_have(small_tables, sweeps):
    random = np.random.default_rng(3)
    frame = pd.DataFrame(related_columns(random, 500, 5))
    y = random.normal(size=500) + (frame.top == "v0")
    counts = (frame.other != "v1") & (random.random(500) < 0.6)
    model = dz.GLM(alpha=1e-3, l1_ratio=0.5, tol=1e-12)
    weighted = model.fit(frame, y, sample_weight=1.0 * counts).coef_
    assert sweeps
    assert_allclose(weighted, model.fit(frame[counts], y[counts]).coef_, atol=1e-4)


def slab_of(*columns):
    """Each column is its first feature, and the level of each row."""
    blocks = []
    for first, rows in columns:
        present, codes = np.unique(rows, return_inverse=True)
        blocks.append(Codes(first + present, codes.astype(np.uint8)))
    return Slab(len(codes), 0, np.empty(0, np.int32), blocks, np.empty((0, len(codes))), None)


def test_a_parent_must_hold_across_all_slabs():
    categories = np.array([[0, 4], [4, 6]])
    first = slab_of((0, [0, 1, 2, 2]), (4, [0, 0, 1, 1]))
    agreeing, other = slab_of((0, [2, 3]), (4, [1, 0])), slab_of((0, [2, 3]), (4, [0, 0]))
    of_child, of_parent = find_parents([first, agreeing], categories)
    assert (of_child[1].tolist(), of_parent) == ([0, 0, 1, 0], {})
    assert find_parents([first, other], categories) == [{}, {}]
