"""The estimators as parts of scikit-learn."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

import degas_zmq as dz
from degas_zmq.estimators import solving
from degas_zmq.launch import local
from tests.support import make_problem

# The checks make hundreds of fits, so the grids are short. No check is excused or skipped.
CHECKED = [
    "Lasso()",
    "ElasticNet()",
    "LogisticRegression()",
    "LassoCV(tol=1e-12, alphas=8)",
    "ElasticNetCV(tol=1e-12, alphas=4, l1_ratio=[0.5, 1])",
    "LogisticRegressionCV(tol=1e-12, Cs=[0.1, 1], cv=3)",
]
CHECK = """
import os
os.environ["SCIPY_ARRAY_API"] = "1"  # before SciPy loads, or one check is skipped
import degas_zmq as dz
from sklearn.utils.estimator_checks import check_estimator
results = check_estimator(dz.{})
assert len(results) > 50 and all(result["status"] == "passed" for result in results), results
"""


def data_for(estimator, **shape):
    return make_problem("logistic" if hasattr(estimator, "predict_proba") else "lasso", **shape)


@pytest.fixture(params=CHECKED)
def estimator(request):
    return eval(request.param, {name: getattr(dz, name) for name in dz.__all__})


@pytest.mark.parametrize("call", CHECKED)
def test_every_check_of_scikit_learn(call):
    run = subprocess.run([sys.executable, "-c", CHECK.format(call)], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_data_frames_are_checked_by_name(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_every_container_gives_the_same_model_and_stays_unchanged(estimator):
    X, y = data_for(estimator, samples=80, features=6)
    X, weights = np.round(X * 4), 1.0 + np.arange(80) % 3
    for array in X, y, weights:
        array.flags.writeable = False
    expected = estimator.fit(X, y, weights).coef_
    forms = [np.asfortranarray, np.float32, np.int16, pd.DataFrame, np.ndarray.tolist]
    for form in [*forms, scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.lil_array]:
        given = form(X)
        before = pickle.dumps(given)
        np.testing.assert_allclose(estimator.fit(given, y, weights).coef_, expected, atol=1e-6)
        assert pickle.dumps(given) == before


def test_repeated_sparse_entries_are_summed_on_a_copy():
    X = scipy.sparse.csc_array(([1.0, 1, 1, 2, 2, 2], [0, 0, 0, 1, 1, 1], [0, 6]), shape=(3, 1))
    model = dz.Lasso(0.01, fit_intercept=False).fit(X, [3, 6, 0])
    assert model.coef_[0] == pytest.approx(0.99933, abs=1e-5)
    assert len(X.data) == 6


@pytest.mark.parametrize("workers", [None, 1])
def test_grid_search_over_a_pipeline_in_two_processes(workers):
    X, y = make_problem("lasso", samples=120, features=8)
    pipeline = make_pipeline(StandardScaler(), dz.Lasso(workers=workers))
    search = GridSearchCV(
        pipeline, {"lasso__alpha": [10, 0.01]}, cv=2, n_jobs=2, error_score="raise"
    )
    copy = pickle.loads(pickle.dumps(search.fit(X, y)))
    assert search.best_params_ == {"lasso__alpha": 0.01}
    np.testing.assert_array_equal(copy.predict(X), search.predict(X))


@pytest.mark.parametrize("model", [dz.Lasso(0.1), dz.LogisticRegression(C=0.1, l1_ratio=1)])
def test_feature_selection_keeps_the_support(model):
    selector = SelectFromModel(model, threshold=1e-12).fit(*data_for(model))
    assert 0 < selector.get_support().sum() == np.count_nonzero(selector.estimator_.coef_) < 30


@pytest.mark.parametrize(
    "model", [dz.Lasso(0.01, tol=1e-10), dz.LogisticRegression(tol=1e-10), dz.LassoCV(alphas=5)]
)
def test_workers_are_started_once_and_agree_with_the_calling_process(model, monkeypatch):
    started, launcher_for = [], solving.launcher_for

    def recorded(settings, workers, threads):
        started.append(workers)
        return launcher_for(settings, workers, threads=threads)

    monkeypatch.setattr(solving, "launcher_for", recorded)
    X, y = data_for(model)
    alone = model.set_params(workers=None).fit(X, y).coef_
    np.testing.assert_allclose(model.set_params(workers=2).fit(X, y).coef_, alone, atol=1e-6)
    assert started == [0, 2]


@pytest.mark.parametrize(
    ("cores", "values", "processes", "threads"),
    [(8, 1e4, 0, 1), (8, 1e9, 0, 8), (64, 1e8, 0, 8), (64, 1e9, 64, 1), (1, 1e9, 0, 1)],
)
def test_large_data_gets_a_worker_for_each_core(monkeypatch, cores, values, processes, threads):
    monkeypatch.setattr(local, "usable_cores", lambda: cores)
    assert local.default_workers(int(values)) == (processes, threads)


def test_running_out_of_iterations_warns_and_tells_the_true_gap():
    model = dz.LogisticRegression(max_iter=1)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        model.fit(*data_for(model))
    assert model.n_iter_.tolist() == [1] and model.gap_ > model.tol


def test_a_warm_start_resumes_and_is_dropped_when_the_shape_changes():
    model = dz.LogisticRegression(warm_start=True)
    X, y = data_for(model)
    assert model.fit(X, y).n_iter_[0] > 1 == model.fit(X, y).n_iter_[0]
    assert model.fit(X[:, :5], y).coef_.shape == (1, 5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (dz.Lasso(-1), "alpha is -1"),
        (dz.Lasso(np.nan), "alpha is nan"),
        (dz.Lasso(workers=-1), "workers is -1"),
        (dz.Lasso(max_iter=0), "max_iter is 0"),
        (dz.Lasso(fit_intercept="no"), "fit_intercept is 'no'"),
        (dz.Lasso(penalty_factors=[1, 2]), "one for each feature"),
        (dz.ElasticNet(l1_ratio=2), "from 0 to 1"),
        (dz.ElasticNetCV(l1_ratio=0), "give a list of alphas"),
        (dz.LassoCV(alphas=[]), "alphas is empty"),
        (dz.LassoCV(eps=0), "eps is 0"),
        (dz.LassoCV(cv=[]), "no split"),
        (dz.LogisticRegression(C=0), "C is 0"),
        (dz.LogisticRegression(class_weight="even"), "'balanced'"),
        (dz.LogisticRegression(class_weight={"yes": 2}), "unknown labels"),
        (dz.LogisticRegression(class_weight={1: 0}), "one class"),
        (dz.LogisticRegressionCV(Cs=[1, -1]), "Cs is -1"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*data_for(model, samples=40))


def test_separable_classes_without_a_penalty_have_no_optimum():
    with pytest.raises(ValueError, match="separable"):
        dz.LogisticRegression(C=np.inf).fit([[0], [1], [2], [3]], [0, 0, 1, 1])


@pytest.mark.parametrize("name", ["Lasso", "LassoCV"])
def test_an_unknown_parameter_names_the_public_class(name):
    with pytest.raises(TypeError, match=rf"^{name}\."):
        getattr(dz, name)(n_jobs=2)


def test_penalty_factors_by_name_are_refused_with_a_remedy():
    with pytest.raises(dz.InputError, match="one number for each feature"):
        dz.Lasso(penalty_factors={"a": 0}).fit(*make_problem("lasso", 30, 3))


def test_a_stalled_fit_warns_once():
    with pytest.warns(ConvergenceWarning, match="stopped making progress") as caught:
        dz.Lasso(1e-9, tol=0).fit(*make_problem("lasso", 60, 10))
    assert len(caught) == 1
