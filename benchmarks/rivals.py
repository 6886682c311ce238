"""One peer on one problem, as a process of its own. It imports only what that peer needs.

    python -m benchmarks.rivals PEER PROBLEM L1 TOL OUT.npz

Each solver is a generator: it imports and reads, yields, fits, and yields the coefficients and
intercepts, a row for each penalty. The time between the two is the fit alone.
"""

import sys
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.problems import PROBLEMS

MANY = 1_000_000  # iterations: the tolerance decides


def sklearn_lasso(p, tol, dtype=np.float64, precompute=False):
    from sklearn.linear_model import Lasso, lasso_path

    X, y = p.load(dtype)
    yield
    shared = {"precompute": precompute, "tol": tol, "max_iter": MANY, "copy_X": False}
    if p.path:
        yield lasso_path(X, y, alphas=p.penalties(), **shared)[1].T, 0.0
    model = Lasso(p.l1, fit_intercept=p.intercept, **shared).fit(X, y)
    yield model.coef_, model.intercept_


def sklearn_lars(p, tol):
    """Exact, so it has no tolerance. A path is read off its straight pieces."""
    from sklearn.linear_model import LassoLars, lars_path

    X, y = p.load()
    yield
    if p.path:
        l1 = p.penalties()
        knots, _, W = lars_path(X, y, Gram=X.T @ X, alpha_min=l1[-1], method="lasso", max_iter=MANY)
        yield np.array([np.interp(-l1, -knots, w) for w in W]).T, 0.0
    model = LassoLars(p.l1, fit_intercept=p.intercept, max_iter=MANY, copy_X=False).fit(X, y)
    yield model.coef_, model.intercept_


def sklearn_logistic(p, tol, solver):
    from sklearn.linear_model import LogisticRegression

    X, y = p.load()
    yield
    model = LogisticRegression(
        C=1 / (len(y) * (p.l1 + p.l2)),
        l1_ratio=p.l1 / (p.l1 + p.l2),
        solver=solver,
        fit_intercept=p.intercept,
        intercept_scaling=1e3,  # LIBLINEAR penalises the intercept; this makes that negligible
        tol=tol,
        max_iter=MANY,
        random_state=0,
    ).fit(X, y)
    yield model.coef_, model.intercept_


def liblinear_python(p, tol):
    if p.location.stat().st_size < 1e6:
        sys.modules["numba"] = (
            None  # it would compile a conversion, which a small file never repays
        )
    from liblinear.liblinearutil import svm_read_problem, train
    from scipy.sparse import csr_matrix

    if p.is_libsvm and not p.file.endswith(".gz"):
        y, X = svm_read_problem(str(p.location), return_scipy=True)
    else:
        X, y = p.load()
    yield
    options = f"-q -s 6 -c {1 / (len(y) * p.l1)!r} -e {tol}" + " -B 1 -R" * p.intercept
    model = train(y, csr_matrix(X), options)
    yield model.get_decfun(model.get_labels().index(1))


def skglm(p, tol):
    from skglm import GeneralizedLinearEstimator, Lasso, datafits, penalties, solvers

    X, y = p.load()
    yield
    shared = {"tol": tol, "max_iter": 1000, "fit_intercept": p.intercept}
    if p.path:
        yield Lasso(**shared).path(np.asfortranarray(X), y, p.penalties())[1].T, 0.0
    if p.loss == "lasso":
        model = Lasso(p.l1, **shared).fit(X, y)
    else:
        total = p.l1 + p.l2
        penalty = penalties.L1_plus_L2(total, p.l1 / total) if p.l2 else penalties.L1(p.l1)
        solver = solvers.ProxNewton(**shared)
        model = GeneralizedLinearEstimator(datafits.Logistic(), penalty, solver).fit(X, y)
    yield model.coef_, model.intercept_


def celer(p, tol):
    from celer import Lasso, LogisticRegression, celer_path

    X, y = p.load()
    yield
    shared = {"tol": tol, "max_iter": 1000}
    if p.path:
        yield celer_path(X, y, "lasso", alphas=p.penalties(), prune=True, **shared)[1].T, 0.0
    if p.loss == "lasso":
        model = Lasso(p.l1, fit_intercept=p.intercept, **shared).fit(X, y)
        yield model.coef_, model.intercept_
    yield LogisticRegression(C=1 / (len(y) * p.l1), **shared).fit(X, y).coef_, 0.0


def glum(p, tol):
    from glum import GeneralizedLinearRegressor

    X, y = p.load()
    yield
    model = GeneralizedLinearRegressor(
        family="normal" if p.loss == "lasso" else "binomial",
        alpha=p.penalties().tolist() if p.path else p.l1 + p.l2,
        alpha_search=p.path,
        l1_ratio=p.l1 / (p.l1 + p.l2),
        fit_intercept=p.intercept,
        gradient_tol=tol,
        max_iter=1000,
    ).fit(X, y if p.loss == "lasso" else (y + 1) / 2)
    yield (model.coef_path_, 0.0) if p.path else (model.coef_, model.intercept_)


def dask_glm(p, tol):
    import dask.array as da
    from dask_glm import algorithms, families, regularizers

    X, y = p.load()
    yield
    # Its losses are sums, and its squared loss has no half.
    lasso, total = p.loss == "lasso", p.l1 + p.l2
    family, y = (families.Normal, y) if lasso else (families.Logistic, (y + 1) / 2)
    rows = -(-len(y) // 2)
    w = algorithms.admm(
        da.from_array(X, (rows, -1)),
        da.from_array(y, rows),
        regularizer=regularizers.ElasticNet(p.l1 / total),
        lamduh=total * len(y) * (1 + lasso),
        family=family,
        abstol=tol / 100,
        reltol=tol,
        max_iter=MANY,
    )
    yield w, 0.0


def _lasso(p):
    return p.loss == "lasso"


def _tall_lasso(p):
    return _lasso(p) and not p.is_libsvm and not p.file.endswith(".npz")


def _l1_logistic(p):
    return p.loss == "logistic" and not p.l2


# name: (solver, whether it solves a problem). Those that tend to be fastest come first.
PEERS = {
    "scikit-learn precompute": (partial(sklearn_lasso, precompute=True), _tall_lasso),
    "scikit-learn precompute float32": (
        partial(sklearn_lasso, precompute=True, dtype=np.float32),
        _tall_lasso,
    ),
    "scikit-learn LARS": (sklearn_lars, lambda p: _lasso(p) and not p.is_libsvm),
    "LIBLINEAR Python": (liblinear_python, _l1_logistic),
    "scikit-learn liblinear": (partial(sklearn_logistic, solver="liblinear"), _l1_logistic),
    "celer": (celer, lambda p: _lasso(p) or (_l1_logistic(p) and not p.intercept)),
    "glum": (glum, lambda p: "news20" not in p.file),  # there its dense Hessian needs 135 GB
    "skglm": (skglm, lambda p: True),
    "scikit-learn": (sklearn_lasso, lambda p: _lasso(p) and not _tall_lasso(p)),
    "scikit-learn saga": (partial(sklearn_logistic, solver="saga"), lambda p: not _lasso(p)),
    "dask-glm": (dask_glm, lambda p: not (p.is_libsvm or p.path or p.intercept)),
}


def main(peer, name, l1, tol, out):
    warnings.simplefilter("ignore")
    steps = PEERS[peer][0](replace(PROBLEMS[name], l1=float(l1)), float(tol))
    next(steps)
    start = time.perf_counter()
    w, b = next(steps)
    np.savez(out, w=np.atleast_2d(w), b=np.ravel(b), seconds=time.perf_counter() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
