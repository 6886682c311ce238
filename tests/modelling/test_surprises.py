"""Inputs that are easy to misread in silence, through the command and the estimators."""

import json
import warnings
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sklearn
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate

import degas_zmq as dz

ROWS = 60
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(ROWS, 2))
Y = X @ [1.0, -1.0] + RANDOM.normal(size=ROWS)
COUNTS = RANDOM.poisson(np.exp(X[:, 0] / 2)) * 1.0
CODES = ["01", "02", "10"] * (ROWS // 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
@pytest.mark.parametrize("column", [pd.Categorical(CODES), ["18_24", "25_34"] * (ROWS // 2)])
def test_categories_of_digits_and_ranges_are_levels(column, convert):
    frame = convert(pd.DataFrame({"c": column}))
    model = dz.Lasso(1e-9, tol=1e-12).fit(frame, Y)
    assert model.coef_names_.tolist() == [f"c={level}" for level in sorted(set(column))]
    means = pd.Series(Y).groupby(list(column)).transform("mean")
    np.testing.assert_allclose(model.predict(frame), means, atol=1e-6)


@pytest.mark.parametrize("column", [CODES, pd.Categorical([1, 2, 10] * (ROWS // 3))])
def test_digits_and_integer_categories_stay_numbers_with_a_word(column, cli):
    frame = pd.DataFrame({"c": column, "x": X[:, 0]})
    with pytest.warns(UserWarning, match="'c' was saved from .* categorical= would"):
        model = dz.Lasso(0.01).fit(frame, Y)
    np.testing.assert_allclose(model.predict(frame), model.predict(frame.astype(float)))
    frame.assign(y=Y).to_parquet("table.parquet")
    cli.solve("table.parquet")
    assert "--categorical would" in cli.err


def test_codes_with_leading_zeros_in_text_get_the_note(cli):
    pd.DataFrame({"c": CODES, "n": [1, 2, 10] * 20, "y": Y}).to_csv("table.csv", index=False)
    cli.solve("table.csv")
    told = cli.err
    assert "'c' was saved from strings of digits" in told and "'n' was" not in told


def test_polars_decimals_beside_integers_are_numbers():
    frame = pl.DataFrame({"d": [Decimal(f"{x:.2f}") for x in X[:, 0]], "n": np.arange(ROWS) % 4})
    numbers = frame.cast(pl.Float64).to_numpy()
    expected = linear_model.Lasso(0.01, tol=1e-12).fit(numbers, Y).predict(numbers)
    np.testing.assert_allclose(dz.Lasso(0.01).fit(frame, Y).predict(frame), expected, atol=1e-6)


@pytest.mark.parametrize("bounds", ["c=a=0.1,c=5", "c=5,c=a=0.1"])
def test_the_more_specific_name_wins(bounds, cli):
    frame = pd.DataFrame({"c": ["a", "b"] * 30, "y": [3.0, 0.0] * 30})
    frame.to_csv("table.csv", index=False)
    options = {"problem": "lasso", "l1": 1e-3, "intercept": False}
    assert dz.fit("table.csv", upper=bounds, **options).coef_[0] == 0.1
    factors = bounds.replace("0.1", "inf")
    assert dz.fit("table.csv", penalty_factors=factors, **options).coef_[0] == 0


@pytest.mark.parametrize("option", ["lower", "upper", "feature_groups", "penalty_factors"])
def test_a_series_in_another_order_warns(option):
    frame = pd.DataFrame(X, columns=["a", "b"])
    with pytest.warns(UserWarning, match=rf"by position; give {option}.to_dict\(\)"):
        dz.GLM(alpha=0.1, **{option: pd.Series({"b": 0.0, "a": 1.0})}).fit(frame, Y)
    assert dz.GLM(alpha=0.1, **{option: {"b": 0.0, "a": 1.0}}).fit(frame, Y).gap_ <= 1e-6


def test_a_warm_start_matches_features_by_name():
    frame = pd.DataFrame({"c": ["b", "c"] * 30, "x": X[:, 0]})
    model = dz.Lasso(0.05, warm_start=True).fit(frame, Y)
    before = dict(zip(model.coef_names_, model.coef_, strict=True))
    frame.loc[0, "c"] = "a"
    model.set_params(tol=1.0).fit(frame, Y)
    assert model.n_iter_ == 1 and model.coef_names_[0] == "c=a"
    assert model.coef_[-1] == pytest.approx(before["x"], rel=0.05)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array, pd.DataFrame, da.asarray])
@pytest.mark.parametrize("wild", [1e308, np.nan, -np.inf])
def test_a_row_of_no_weight_is_no_row(wild, convert):
    offset = X[:, 1] / 10
    expected = dz.GLM("poisson", alpha=0.01).fit(X[1:], COUNTS[1:], offset=offset[1:])
    given = [np.array(each) for each in (X, COUNTS, offset)]
    for each in given:
        each[0] = wild
    weights = np.arange(ROWS) > 0
    model = dz.GLM("poisson", alpha=0.01).fit(convert(given[0]), given[1], weights, given[2])
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-7)
    score = expected.score(X[1:], COUNTS[1:], offset=offset[1:])
    assert model.score(X, given[1], weights, given[2]) == pytest.approx(score)


@pytest.mark.parametrize("how", [{"sample_weight": [1, 1, 1, 1, 0]}, {}])
def test_a_class_of_no_weight_does_not_bend_a_softmax(how):
    features, labels = np.arange(5.0)[:, None], np.array(list("aabbc"))
    model = dz.LogisticRegression(multi_class="multinomial", class_weight=None if how else {"c": 0})
    found = model.fit(features, labels, **how).predict_proba(features)
    oracle = linear_model.LogisticRegression(tol=1e-12).fit(features[:4], labels[:4])
    np.testing.assert_allclose(found, oracle.predict_proba(features), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "tweedie"])
def test_the_score_ignores_a_shift_of_all_offsets(family):
    scores = []
    for offset in X[:, 1] / 4, X[:, 1] / 4 + 120:
        model = dz.GLM(family, alpha=0.01).fit(X[:, :1], COUNTS, offset=offset)
        scores += [
            model.score(own, COUNTS, offset=offset)
            for own in (X[:, :1], da.from_array(X[:, :1], 25))
        ]
    assert scores == pytest.approx([scores[0]] * 4, abs=1e-6)


def test_a_search_with_an_offset_says_what_to_do():
    search = GridSearchCV(dz.GLM("poisson"), {"alpha": [0.1]}, error_score="raise")
    with pytest.raises(dz.InputError, match=r"metadata routing.*exposure="):
        search.fit(X, COUNTS, offset=X[:, 1])


@pytest.mark.parametrize("kind", [dz.LassoCV, dz.GLMCV, dz.LogisticRegressionCV])
def test_under_routing_groups_reach_the_splitter_that_takes_them(kind):
    groups = {"groups": np.arange(ROWS) % 6}
    grid = {"Cs": 2} if kind is dz.LogisticRegressionCV else {"alphas": 2}
    with sklearn.config_context(enable_metadata_routing=True):
        for inner in GroupKFold(2), 2:
            model = kind(cv=inner, **grid)
            found = cross_validate(
                model, X, Y > 0, cv=GroupKFold(2), params=groups, error_score="raise"
            )
            assert np.isfinite(found["test_score"]).all()


@pytest.fixture
def claims(cli):
    frame = pd.DataFrame({"a": X[:, 0], "b": np.abs(X[:, 1]) + 0.1, "n": COUNTS})
    frame = frame.assign(y=frame.n * np.exp(Y / 4))
    frame.to_csv("claims.csv", index=False)
    flags = "--problem gamma --exposure n --weights n --keep a,b,n --workers 0 --out run"
    cli("solve", "--data", "claims.csv", *flags.split())
    return frame, cli.err


def test_a_kept_column_that_has_another_role_is_noted(claims):
    assert "'n' is no feature, though --keep names it" in claims[1]


def test_no_exposure_predicts_zero_and_is_not_scored(claims, cli):
    frame, _ = claims
    cli("predict", "run", "--data", "claims.csv", "--json", "--out", "found.csv")
    assert ((pd.read_csv("found.csv").prediction == 0) == (frame.n == 0)).all()
    assert json.loads(cli.out)["scored"] == (frame.n > 0).sum() < ROWS


def test_a_feature_as_the_exposure_warns(claims, cli):
    claims[0][["a", "b"]].to_csv("new.csv", index=False)
    cli.predict("new.csv", "--exposure", 1)
    told = cli.err
    assert "warning: --exposure names the column 'b'" in told and "--per-unit" in told


def test_the_rows_that_have_a_target_are_scored(cli):
    frame = pd.DataFrame({"a": X[:, 0], "y": Y})
    model = dz.fit(frame, out="run")
    frame.assign(y=frame.y.mask(frame.index < 2)).to_csv("new.csv", index=False)
    cli("predict", "run", "--data", "new.csv", "--missing", "drop", "--json")
    score = json.loads(cli.out)
    assert (score["samples"], score["scored"]) == (ROWS, ROWS - 2)
    assert score["r2"] == pytest.approx(sklearn.metrics.r2_score(Y[2:], model.predict(frame)[2:]))


def test_uneven_scales_are_noted_unless_standardized():
    frame = pd.DataFrame({"metres": X[:, 0], "millimetres": 1000 * X[:, 1], "y": Y})
    with pytest.warns(UserWarning, match="'millimetres' varies .* as 'metres'.*standardize=True"):
        dz.fit(frame)
    with warnings.catch_warnings(action="error"):
        dz.fit(frame, standardize=True)


def test_gaps_in_an_array_are_filled_with_the_training_means():
    gapped = np.where(np.arange(ROWS)[:, None] % 7 == [0, 3], np.nan, X)
    for training in gapped, X:
        means = np.nanmean(training, axis=0)
        model = dz.Lasso(0.01, missing="fill").fit(training, Y)
        oracle = linear_model.Lasso(0.01, tol=1e-12).fit(np.where(np.isnan(training), means, X), Y)
        expected = oracle.predict(np.where(np.isnan(gapped), means, X))
        np.testing.assert_allclose(model.predict(gapped), expected, atol=1e-6)


@pytest.mark.parametrize("kind", [dz.LassoCV, dz.GLMCV])
def test_the_path_and_the_rule_of_one_standard_error(kind):
    least, simple = (kind(alphas=20, cv_rule=rule, tol=1e-12).fit(X, Y) for rule in ("min", "1se"))
    errors = getattr(least, "mse_path_", getattr(least, "deviance_path_", None))
    means, best = errors.mean(axis=1), errors.mean(axis=1).argmin()
    within = means <= means[best] + errors[best].std(ddof=1) / 5**0.5
    assert simple.alpha_ == least.alphas_[within].max() > least.alpha_
    _, path, _ = linear_model.lasso_path(
        X - X.mean(0), Y - Y.mean(), alphas=least.alphas_, tol=1e-12
    )
    np.testing.assert_allclose(least.coef_path_, path.T, atol=1e-5)
    np.testing.assert_array_equal(simple.coef_, simple.coef_path_[within.argmax()])


def test_a_classifier_has_the_rule_and_the_path_too():
    options = {"Cs": [100, 1, 0.1, 0.01], "scoring": "neg_log_loss"}
    best, simple = (
        dz.LogisticRegressionCV(cv_rule=r, **options).fit(X, Y > 0) for r in ("min", "1se")
    )
    assert simple.C_ < best.C_ and simple.coef_path_.shape == (4, 1, 2)
    np.testing.assert_array_equal(simple.coef_, simple.coef_path_[options["Cs"].index(simple.C_)])
