"""Draws a small fit with all its options at once, on awkward data, and judges the answer.

Everything follows from the seed. `verdict` raises `AssertionError` if the product is wrong.
"""

import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from degas_zmq.data.values.arrays import as_matrix
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError
from degas_zmq.glm.plan import Plan
from tests.families.oracle import CLASSES, LOSSES, Case, draw_targets
from tests.glm.cluster import fit_on_nodes, named, write_parts
from tests.glm.plans import Table, fit_plan
from tests.properties.barrier import best_model, has_optimum

CONVERGED = "converged"
REFUSED = "refused, with no optimum"
SLACK = 1e-8  # of the null objective: the rounding of two objectives with coefficients of 1e7
MOST_STAGES = 1_000  # the estimators' own limit. A run that reaches it has spun


@dataclass
class Draw:
    """`case` has the shares of the largest l1 as its l1, if the penalty is `relative`."""

    case: Case
    left_out: np.ndarray  # the features whose factor is infinite
    traits: list
    relative: bool
    path: int
    layout: str
    method: str
    blocks: int | None
    tol: float

    def __str__(self):
        case = self.case
        given = ["weights", "offsets", "factors", "groups", "lower", "upper"]
        words = [f"{case.name} {case.X.shape}", f"l1 {case.l1:.2g}", f"l2 {case.l2:.2g}"]
        words += [name for name in given if getattr(case, name) is not None]
        words += [name for name in ("intercept", "standardize") if getattr(case, name)]
        words += [f"path {self.path}", self.layout, self.method, f"blocks {self.blocks}"]
        return ", ".join([*words, f"tol {self.tol:g}", *self.traits])

    def fit(self):
        """Return the `Fits`, and the run's warnings."""
        case = self.case
        plan = Plan(
            loss=case.name,
            loss_options={"classes": case.outputs},
            l1=(case.l1 * 3.0 ** np.arange(self.path)[::-1]).tolist(),
            l2=[case.l2] * self.path,
            relative=self.relative,
            factors=np.where(self.left_out, np.inf, case.factor),
            groups=case.groups,
            lower=case.lower,
            upper=case.upper,
            intercept=case.intercept,
            standardize=case.standardize,
            method=self.method,
            blocks=self.blocks,
            max_stages=MOST_STAGES,
        )
        if self.layout in ("nodes", "sampled"):
            return self._fit_parts(plan)
        forms = {"dense": np.asarray, "float32": np.float32, "sparse": sparse.csr_array}
        matrix = as_matrix(forms[self.layout](case.X))
        table = Table(matrix, case.y[None], case.weights, case.offsets)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits, _ = fit_plan(table, plan, Settings(tol=self.tol), 0)
        return fits, [str(warning.message) for warning in caught]

    def _fit_parts(self, plan):
        """On nodes that each hold some rows, or on one whose memory holds only a sample."""
        case = self.case
        vectors = {"weights": case.weights, "offset": case.offsets}
        vectors = {name: values for name, values in vectors.items() if values is not None}
        nodes, room = (2, 1 << 30) if self.layout == "nodes" else (1, 150 * case.y.size + 100_000)
        with tempfile.TemporaryDirectory() as folder:
            parts = write_parts(Path(folder, "parts"), named(case.X, y=case.y, **vectors), 4)
            reading = {name: name for name in vectors}
            fits, master = fit_on_nodes(
                parts, plan, nodes, room=room, reading=reading, tol=self.tol
            )
        return fits, master.run.warnings


def draw(seed):
    random = np.random.default_rng(seed)
    name = str(random.choice(LOSSES))
    layouts = {"dense": 0.4, "sparse": 0.4, "float32": 0.12, "nodes": 0.05, "sampled": 0.03}
    layout = _one_of(random, layouts)
    methods = {"auto": 0.36, "rows": 0.3, "columns": 0.3, "bcd": 0.02, "admm": 0.02}
    method = _one_of(random, methods)
    if method in ("bcd", "admm") and (
        name in ("poisson", "gamma", "tweedie") or layout == "sampled"
    ):
        method = "auto"
    is_tame = method in ("bcd", "admm")  # their one step size suits nothing else
    rows = int(random.choice([40, 100] if is_tame else [12, 40, 100, 200]))
    rows = 2_000 if layout == "sampled" else rows
    X, traits = _features(random, rows, is_tame)
    offsets = None
    if name != "multinomial" and random.random() < 0.35:
        offsets = random.normal(size=rows) * random.choice([0.3, 2.0])
    y = draw_targets(name, X, random, 0.0 if offsets is None else offsets)
    # Every class, and a target above 0, has a row that keeps its weight.
    y[:CLASSES] = {"multinomial": [0, 1, 2], "logistic": [1, -1, 1]}.get(name, y[:CLASSES] + 1)
    weights = _weights(random, rows, traits, is_tame)
    scales = np.ones(X.shape[1])
    if not is_tame and random.random() < 0.35:
        traits.append("uneven scales")
        scales = 10.0 ** random.integers(-5, 6, X.shape[1])
    X = X * scales
    X = X.astype(np.float32).astype(float) if layout == "float32" else X
    options, left_out = _constraints(random, name, scales, is_tame)
    kinds = {"l1": 0.5, "both": 0.25, "l2": 0.13, "none": 0.12}
    kind = "both" if is_tame else _one_of(random, kinds)
    relative = not is_tame and random.random() < 0.5
    l1 = 10 ** random.uniform(-1.5 if is_tame else -3.5, -0.5) * (kind in ("l1", "both"))
    l2 = 10 ** random.uniform(-1.5 if is_tame else -5, 0) * (kind in ("l2", "both"))
    options["intercept"] = bool(random.random() < 0.75)
    options["standardize"] = not is_tame and bool(random.random() < 0.3)
    return Draw(
        Case(name, X, y, l1, l2, weights, offsets, **options),
        left_out,
        traits + ["relative"] * relative,
        relative=bool(relative and l1),
        path=3 if l1 and random.random() < 0.12 else 1,
        layout=layout,
        method=method,
        blocks=3 if is_tame or random.random() < 0.15 else None,
        tol=1e-4 if is_tame else float(random.choice([1e-4, 1e-6, 1e-6, 1e-8])),
    )


def _one_of(random, chances):
    return str(random.choice(list(chances), p=list(chances.values())))


def _features(random, rows, is_tame):
    """Return columns of about unit size, and the names of their awkward traits."""
    columns = list(random.normal(size=(random.integers(2, 6), rows)))
    chances = {"near copy": 0.35, "rare levels": 0.4, "mostly zeros": 0.25, "far mean": 0.15}
    chances |= {"constant": 0.08}
    traits = [name for name, chance in chances.items() if random.random() < chance and not is_tame]
    if "mostly zeros" in traits:
        columns[1] = columns[1] * (random.random(rows) < 0.15)
    if "near copy" in traits:
        error = random.choice([0, 3e-8, 1e-6, 1e-4, 1e-2])
        traits.append(f"to {error:g}")
        columns.append(columns[0] + error * random.normal(size=rows))
    if "rare levels" in traits:
        codes = random.choice(4, rows, p=[0.6, 0.34, 0.05, 0.01])
        columns += [1.0 * (codes == code) for code in np.unique(codes)]
    if "far mean" in traits:
        columns.append(random.normal(size=rows) + random.choice([10.0, 1e3]))
    if "constant" in traits:
        columns.append(np.full(rows, random.choice([0.0, 2.0])))
    return np.column_stack(columns), traits


def _weights(random, rows, traits, is_tame):
    if random.random() < 0.5:
        return None
    weights = random.uniform(0.2, 3, rows)
    if random.random() < 0.5:
        traits.append("rows of no weight")
        weights[CLASSES:] *= random.random(rows - CLASSES) < 0.7
    if not is_tame and random.random() < 0.25:
        traits.append("heavy rows")
        weights[random.choice(rows, 4, replace=False)] = random.choice([1e2, 1e5])
    return weights


def _constraints(random, name, scales, is_tame):
    """Return factors, groups and bounds that go together, and the features that are left out."""
    count = len(scales)
    options = {}
    groups = np.arange(count)
    if random.random() < 0.35:
        groups = np.unique(random.integers(0, count // 2 + 1, count), return_inverse=True)[1]
        options["groups"] = groups
    factors = np.ones(count)
    if random.random() < 0.5:
        kinds = [0.5, 1, 2] if is_tame else [0, 0, 0, 1e-6, 0.3, 1, 1, 1, 5, np.inf]
        factors = random.choice(kinds, count)[groups]
        options["factors"] = np.where(np.isinf(factors), 1.0, factors)
    left_out = np.isinf(factors) & ~np.isinf(factors).all()
    if random.random() < 0.35:
        is_alone = (np.bincount(groups)[groups] == 1) & (name != "multinomial")
        may_bound = (is_alone | (factors == 0) | ("groups" not in options)) & ~left_out
        boxes = [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0), (-0.3, 0.2), (-8, 8), (0.002, 1)]
        chosen = np.array(boxes)[random.integers(0, len(boxes), count) * may_bound]
        options["lower"], options["upper"] = chosen.T / scales
    return options, left_out


def verdict(drawn):
    """Fit and judge. Return CONVERGED, REFUSED, or the words of a run that ended at a limit."""
    case = drawn.case
    # The judge holds a feature that is left out at 0.
    ends = [np.where(drawn.left_out, 0.0, end) for end in (case.low, case.high)]
    case = replace(case, lower=ends[0], upper=ends[1])
    try:
        fits, said = drawn.fit()
    except InputError as error:
        assert "no optimum" in str(error), error
        assert not has_optimum(case), f"refused, though it has an optimum: {error}"
        return REFUSED
    null = case.null()
    step = np.random.default_rng(len(case.y)).integers(drawn.path)
    case = replace(case, l1=float(fits.l1[step]))
    found, coefficients = fits.models[step], fits.coefficients(step)
    W, b = coefficients[:, :-1].T, coefficients[:, -1]
    assert ((case.low <= W.T) & (case.high >= W.T)).all(), "a coefficient is beyond its bounds"
    assert case.intercept or not b.any(), "it has an intercept"
    objective = case.objective(W, b)
    error = abs(objective - found.objective) / max(null, objective)
    assert error <= SLACK, f"its objective is misreported by {error:.1e}"
    if found.gap <= drawn.tol or fits.criterion == "gap":
        excess = (objective - case.objective(*best_model(case, null))) / null
        assert np.isfinite(excess), "the judge overflowed"
        assert excess <= found.gap + SLACK, f"it is {excess:.1e} above, at a gap of {found.gap:.1e}"
    strange = [text for text in said if "progress" not in text and "is infinite" not in text]
    assert not strange, strange
    if all(model.gap <= drawn.tol for model in fits.models):
        return CONVERGED
    causes = [text for text in said if "without progress" in text]
    assert causes, "it ended at a limit and gave no cause"
    return f"{'an' if has_optimum(case) else 'no'} optimum exists; {causes[0]}"
