"""degas-zmq on a benchmark problem: an estimator's whole `fit`, on data in its file's layout."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from scipy.sparse import csr_array, hstack, vstack

import degas_zmq as dz
from degas_zmq.model.spec import Penalties


@dataclass(frozen=True)
class Fitted:
    estimator: object
    data: object

    @property
    def fits(self):
        return self.estimator.all_fits

    def answer(self):
        """In the layout of benchmarks/judge.py."""
        folds, _, penalties = self.fits.shape
        models = [
            csr_array(self.fits.coefficients(penalty, fold))
            for fold in range(folds)
            for penalty in range(penalties)
        ]
        answer = vstack(models, "csr")
        answer.data[answer.indices < answer.shape[1] - 1] /= self.data.unit
        return in_order(answer, self.estimator.coef_names_, self.data)


def in_order(answer, names, data):
    """`answer`, whose features have these names, with its columns in the order of `data`'s."""
    if not data.is_table:
        return answer
    places = {name: place for place, name in enumerate(names)}
    return answer[:, [*(places[name] for name in data.names()), len(places)]]


def fitter(problem, data, workers=None):
    """A function of the tolerance, which fits and does nothing else.

    Pixels stay bytes, with the penalties scaled to match.
    """
    l1, l2 = problem.l1 / data.unit, problem.l2 / data.unit**2
    options = {"fit_intercept": problem.intercept, "workers": workers}
    extra = {} if data.offset is None else {"offset": data.offset}
    if problem.categorical:
        options["categorical"] = list(problem.categorical)
    if problem.grouped:
        options["feature_groups"] = "columns"
    if problem.loss == "poisson":
        options["family"] = "poisson"
    if problem.folds:
        kind = {"lasso": dz.LassoCV, "poisson": dz.GLMCV}[problem.loss]
        options |= {"alphas": problem.path, "eps": problem.path_ratio}
        options["cv"] = problem.splits(len(data.y))
    elif problem.loss in ("lasso", "poisson"):
        kind = dz.ElasticNet if problem.loss == "lasso" else dz.GLM
        options |= {"alpha": l1 + l2, "l1_ratio": l1 / (l1 + l2)}
    else:
        kind = dz.LogisticRegression
        options |= {"C": 1 / (len(data.y) * (l1 + l2)), "l1_ratio": l1 / (l1 + l2)}
        options["multi_class"] = "multinomial"

    class Keeping(kind):
        """Keeps every model. No estimator fits a path without folds, so it plans `--path` too."""

        def _solve(self, rows, spec):
            if problem.path and not problem.folds:
                path = Penalties(problem.shares().tolist(), [l2] * problem.path, relative=True)
                spec = replace(spec, penalties=path, polish=False)
            solution = super()._solve(rows, spec)
            self.all_fits = solution.fits
            return solution

    return lambda tol: Fitted(Keeping(tol=tol, **options).fit(data.X, data.y, **extra), data)


def stored_answer(run, problem, data):
    """The whole data's models in a run folder, in the layout of benchmarks/judge.py."""
    with np.load(run / "model.npz") as model:
        names = model["feature_names"] if data.is_table else None
        W, b = np.atleast_2d(model["coef"]), model["intercept"]
    if problem.path:
        with np.load(run / "path.npz") as path:
            parts = path["values"], path["indices"], path["indptr"]
            W, b = csr_array(parts, shape=tuple(path["shape"])), path["intercept"]
    return in_order(hstack([csr_array(W), csr_array(b.reshape(-1, 1))], "csr"), names, data)
