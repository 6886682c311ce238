"""`GLM`, `GLMCV` and the multinomial model, against scikit-learn's own solvers and checks."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn import linear_model
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import KFold

import degas_zmq as dz
from tests.families.oracle import Case, draw_targets
from tests.support import saga

CHECK = """
import os
os.environ["SCIPY_ARRAY_API"] = "1"  # before SciPy loads, or one check is skipped
import degas_zmq as dz
from sklearn.utils.estimator_checks import check_estimator
for estimator in [{}]:
    results = check_estimator(estimator)
    assert len(results) > 50 and all(result["status"] == "passed" for result in results), results
"""
POWERS = {"poisson": 1, "tweedie": 1.3, "gamma": 2}


def data(name, rows=200):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, 5)) + 1
    return X, draw_targets(name, X, random), random.uniform(0.2, 2, rows)


def test_every_check_of_scikit_learn():
    estimators = [
        "dz.GLM()",
        "dz.GLM('poisson')",
        "dz.GLMCV(tol=1e-12, alphas=4, cv=3)",
        "dz.GLMCV('poisson', tol=1e-12, alphas=3, cv=2)",
        "dz.LogisticRegression(multi_class='multinomial')",
        "dz.LogisticRegressionCV(multi_class='multinomial', tol=1e-12, Cs=[0.1, 1], cv=2)",
    ]
    program = CHECK.format(", ".join(estimators))
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("family", POWERS)
@pytest.mark.parametrize("alpha", [0, 0.1])
def test_an_exposure_is_scikit_learns_weighted_rate(family, alpha):
    X, y, exposure = data(family)
    power = POWERS[family]
    weights = exposure ** (2 - power)
    theirs = linear_model.TweedieRegressor(
        power=power, alpha=alpha / weights.mean(), solver="newton-cholesky", tol=1e-12
    ).fit(X, y / exposure, weights)
    ours = dz.GLM(family, power=power, alpha=alpha, l1_ratio=0).fit(X, y, offset=np.log(exposure))
    assert ours.coef_ == approx(theirs.coef_, abs=1e-7)
    assert ours.predict(X, offset=np.log(exposure)) == approx(theirs.predict(X) * exposure)
    assert ours.score(X, y, offset=np.log(exposure)) == approx(
        theirs.score(X, y / exposure, weights)
    )


def test_the_gaussian_family_is_the_elastic_net_beside_its_offset():
    X, y, offset = data("lasso")
    theirs = linear_model.ElasticNet(0.1, l1_ratio=0.7, tol=1e-12).fit(X, y - offset)
    ours = dz.GLM(alpha=0.1, l1_ratio=0.7).fit(X, y, offset=offset)
    assert ours.coef_ == approx(theirs.coef_, abs=1e-8)
    assert ours.score(X, y, offset=offset) == approx(theirs.score(X, y - offset))


def test_huber_is_scikit_learns_at_its_own_scale():
    X, y, _ = data("huber")
    theirs = linear_model.HuberRegressor(alpha=0, tol=1e-10).fit(X, y)
    ours = dz.GLM("huber", alpha=0, delta=theirs.epsilon * theirs.scale_).fit(X, y)
    assert ours.coef_ == approx(theirs.coef_, abs=1e-4)


@pytest.mark.parametrize(("C", "ratio"), [(np.inf, 0), (0.3, 0), (0.3, 0.5), (0.3, 1)])
def test_the_multinomial_model_is_scikit_learns(C, ratio):
    X, y, weights = data("multinomial")
    labels = np.array(["b", "c", "a"])[y.astype(int)]
    ours = dz.LogisticRegression(C=C, l1_ratio=ratio, multi_class="multinomial")
    ours.fit(X, labels, weights)
    peer = saga(l1_ratio=ratio) if ratio else linear_model.LogisticRegression(solver="newton-cg")
    theirs = peer.set_params(C=C, tol=1e-11, max_iter=10_000).fit(X, labels, weights)
    assert ours.predict_proba(X) == approx(theirs.predict_proba(X), abs=1e-6)
    assert ours.coef_ == approx(theirs.coef_, abs=1e-5)
    assert ours.set_params(warm_start=True).fit(X, labels, weights).n_iter_.tolist() == [1]


def test_cross_validation_scores_each_fold_by_its_deviance():
    X, y, exposure = data("poisson")
    offset = np.log(exposure)
    chosen = dz.GLMCV("poisson", alphas=4, eps=0.01, cv=3, tol=1e-10).fit(X, y, offset=offset)
    for alpha, errors in zip(chosen.alphas_, chosen.deviance_path_, strict=True):
        for (train, test), error in zip(KFold(3).split(X), errors, strict=True):
            model = dz.GLM("poisson", alpha=alpha).fit(X[train], y[train], offset=offset[train])
            means = model.predict(X[test], offset=offset[test])
            assert error == approx(mean_poisson_deviance(y[test], means), rel=1e-6)
    assert chosen.alpha_ == chosen.alphas_[chosen.deviance_path_.mean(axis=1).argmin()]
    for factor, count in (1.001, 0), (0.999, 1):
        model = dz.GLM("poisson", alpha=factor * chosen.alphas_[0]).fit(X, y, offset=offset)
        assert np.count_nonzero(model.coef_) == count


def test_a_multinomial_fold_may_lack_a_class():
    X, y, _ = data("multinomial")
    y[:2] = 3
    splits = [(np.arange(100, 200), np.arange(2, 100)), (np.arange(100), np.arange(100, 200))]
    options = {"multi_class": "multinomial", "scoring": "neg_log_loss", "l1_ratios": [1]}
    chosen = dz.LogisticRegressionCV(Cs=[0.5], cv=splits, **options).fit(X, y)
    alone = dz.LogisticRegression(C=0.5, l1_ratio=1, multi_class="multinomial").fit(
        X[100:], y[100:]
    )
    assert -chosen.scores_[0, 0, 0] == approx(log_loss(y[2:100], alone.predict_proba(X[2:100])))


def test_groups_and_bounds_are_given_by_label_and_by_name():
    X, y, _ = data("logistic")
    frame = pd.DataFrame(X, columns=list("abcde"))
    given = {"feature_groups": ["u", "u", 7, 7, "e"], "lower": {"e": 0.25}}
    model = dz.LogisticRegression(C=0.1, l1_ratio=1, **given).fit(frame, y)
    lower = np.append(np.full(4, -np.inf), 0.25)
    case = Case("logistic", X, y, 10 / len(y), groups=np.array([0, 0, 1, 1, 2]), lower=lower)
    assert case.objective(model.coef_, model.intercept_) == approx(case.optimum(), rel=1e-9)
    assert model.coef_[0, -1] == 0.25


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"family": "logistic"}, "choose from gaussian, poisson, gamma, tweedie, huber"),
        ({"family": "tweedie", "power": 2}, "between 1"),
        ({"family": "huber", "delta": 0}, "above 0"),
        ({"family": "gamma"}, r"row \d+ .* the target is 0, and gamma needs targets above 0"),
        ({"lower": 1, "upper": [2, 2, 0, 2, 2]}, "bounds of feature 2 .* allow no value"),
        ({"upper": [1, 2]}, "one for each of the 5 features"),
        ({"lower": {"a": 0}}, "no column of X"),
        ({"feature_groups": [0, 1]}, r"give \(5,\)"),
        ({"feature_groups": [0, 0, 1, 2, 3], "positive": True}, "cannot be combined"),
        ({"feature_groups": [0, 0, 1, 2, 3], "penalty_factors": [1, 2, 1, 1, 1]}, "one factor"),
        ({"lower": 1, "penalty_factors": np.inf}, "bounds that exclude 0"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    X, y, _ = data("poisson")
    with pytest.raises(dz.InputError, match=message):
        dz.GLM(**parameters).fit(X, y)


def test_an_offset_must_be_finite_and_is_needed_again():
    X, y, offset = data("poisson")
    with pytest.raises(dz.InputError, match="fitted with an offset"):
        dz.GLM("poisson").fit(X, y, offset=offset).predict(X)
    offset[7] = -np.inf
    with pytest.raises(dz.InputError, match=r"offset\[7\] is -inf"):
        dz.GLM("poisson").fit(X, y, offset=offset)


def test_a_checkpoint_is_not_taken_for_one_with_other_offsets(tmp_path):
    X, y, offset = data("poisson")
    model = dz.GLM("poisson", alpha=0.01, checkpoint=tmp_path).fit(X, y, offset=offset)
    first = model.intercept_
    assert model.fit(X, y, offset=offset + 1).intercept_ == approx(first - 1)
