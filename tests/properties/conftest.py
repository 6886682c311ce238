"""One way to fit a model, through the command or through an estimator."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import degas_zmq as dz
from tests.modelling.conftest import cli, table  # noqa: F401


@pytest.fixture(params=["estimator", "rows", "columns"])
def solve(request, cli):  # noqa: F811
    """`solve(problem, X, y, l1, l2, ...)` gives the coefficients, then the intercept."""

    def by_estimator(problem, X, y, l1, l2, weights=None, balanced=False, **options):
        options |= {"l1_ratio": l1 / (l1 + l2) if l1 else 0.0, "tol": 1e-12}
        if problem == "lasso":
            model = dz.ElasticNet(l1 + l2, **options)
        else:
            total = len(y) if weights is None else weights.sum()
            C = 1 / (total * (l1 + l2)) if l1 + l2 else np.inf
            model = dz.LogisticRegression(
                C=C, class_weight=("balanced" * balanced) or None, **options
            )
        model.fit(X, y, weights)
        return np.append(model.coef_, model.intercept_)

    def by_command(problem, X, y, l1, l2, weights=None, balanced=False, **options):
        flags = ["--problem", problem, "--l1", l1, "--l2", l2, "--method", request.param]
        flags += ["--class-weight", "balanced"] * balanced
        flags += ["--standardize"] * options.get("standardize", False)
        flags += ["--nonnegative"] * options.get("positive", False)
        flags += ["--no-intercept"] * (not options.get("fit_intercept", True))
        for flag, values in (
            ("weights", weights),
            ("penalty-factors", options.get("penalty_factors")),
        ):
            if values is not None:
                np.save(f"{flag}.npy", values)
                flags += [f"--{flag}", f"{flag}.npy"]
        if sparse.issparse(X):
            dump_svmlight_file(X.toarray(), y, data := "data.svm", zero_based=False)
        else:
            np.savez(data := "data.npz", X=X, y=y)
        model = cli.solve(data, *flags)
        return np.append(model["coef"], model["intercept"])

    return by_estimator if request.param == "estimator" else by_command
