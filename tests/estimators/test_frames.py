"""Frames with text: the model is that of their one-hot matrix, as the command's is."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import ShuffleSplit

import degas_zmq as dz
from tests.support import degas

NAMES = ["x", "city=Bern", "city=Oslo", "city=Rome", "zip=10", "zip=20", "zip=3", "new"]


def people(rows=120):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "city": rng.choice(["Rome", "Oslo", "Bern"], rows),
            "zip": rng.choice([3, 10, 20], rows),
            "new": rng.random(rows) < 0.5,
        }
    )
    y = frame.x + 2 * (frame.city == "Oslo") - (frame.zip == 10) + rng.normal(size=rows)
    dummies = pd.get_dummies(frame, columns=["city", "zip"], prefix_sep="=")
    return frame, y.to_numpy(), dummies[NAMES].to_numpy(float)


FORMS = {
    "strings": lambda frame: frame,
    "objects": lambda frame: frame.astype({"city": object, "x": object}),
    "categories": lambda f: f.astype(
        {"city": pd.CategoricalDtype(["Rome", "Oslo", "Bern", "Ulm"])}
    ),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "words for truth": lambda frame: frame.astype({"new": str}),
    "polars": pl.from_pandas,
    "polars categories": lambda frame: pl.from_pandas(frame).cast({"city": pl.Categorical}),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_text_and_named_columns_are_one_hot_encoded(form):
    frame, y, matrix = people()
    model = dz.ElasticNet(0.02, categorical=["zip"], tol=1e-12).fit(form(frame), y)
    oracle = linear_model.ElasticNet(0.02, tol=1e-12).fit(matrix, y)
    assert model.coef_names_.tolist() == NAMES and model.n_features_in_ == 4
    np.testing.assert_allclose(model.coef_, oracle.coef_, atol=1e-6)
    model = pickle.loads(pickle.dumps(model))
    for other in form(frame), frame.astype({"zip": float}):
        np.testing.assert_allclose(model.predict(other), oracle.predict(matrix), atol=1e-6)


def test_the_command_gives_the_same_names_and_model(tmp_path):
    frame, y, _ = people()
    frame.assign(y=y).to_parquet(tmp_path / "people.parquet")
    flags = ["--target", "y", "--categorical", "zip", "--l1", 0.01, "--l2", 0.01, "--tol", 1e-12]
    data = ["--data", tmp_path / "people.parquet", "--problem", "lasso", "--workers", 0]
    degas("solve", *data, *flags, "--out", tmp_path / "run")
    model = dz.ElasticNet(0.02, categorical=["zip"], tol=1e-12).fit(frame, y)
    with np.load(tmp_path / "run/model.npz") as saved:
        assert saved["feature_names"].tolist() == model.coef_names_.tolist()
        np.testing.assert_allclose(model.coef_, saved["coef"], atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        dz.LogisticRegressionCV(Cs=3, scoring="roc_auc", cv=ShuffleSplit(2, random_state=0)),
        dz.LogisticRegression(class_weight={0: 1, 1: 2, 2: 0}),
        dz.ElasticNetCV(alphas=4, standardize=True),
    ],
)
def test_every_estimator_takes_them(model):
    frame, y, matrix = people()
    labels = (y > 0).astype(int)
    if isinstance(model, dz.LogisticRegression):
        labels[frame.city == "Bern"] = 2  # a level that only rows of no weight have
    coded = clone(model).set_params(categorical=["zip"], tol=1e-10).fit(frame, labels)
    plain = clone(model).set_params(tol=1e-10).fit(matrix, labels)
    np.testing.assert_allclose(coded.coef_, plain.coef_, atol=1e-5)
    assert coded.score(frame, labels) == pytest.approx(plain.score(matrix, labels))


def test_columns_that_fit_as_numbers_stay_numbers():
    frame, y, _ = people()
    frame = frame.astype({"x": str, "zip": "category"})
    assert dz.Lasso().fit(frame, y).coef_names_.tolist()[::4] == ["x", "zip"]
    model = dz.Lasso().fit(frame, y).fit(frame[["x", "zip"]], y)
    assert model.coef_names_.tolist() == ["x", "zip"]
    assert model.fit(np.eye(2), [0, 1]).coef_names_.tolist() == ["x0", "x1"]


def test_penalty_factors_go_by_column_or_by_level():
    frame, y, _ = people()
    model = dz.Lasso(100, categorical=["zip"], fit_intercept=False)
    for factors in {"city": 0}, [1, 0, 1, 1], [1, 0, 0, 0, 1, 1, 1, 1]:
        coef = model.set_params(penalty_factors=factors).fit(frame, y).coef_
        assert np.flatnonzero(coef).tolist() == [1, 2, 3]
    coef = model.set_params(penalty_factors={"city": 0, "city=Oslo": 1}).fit(frame, y).coef_
    assert np.flatnonzero(coef).tolist() == [1, 3]


def test_prediction_checks_names_and_reports_unseen_levels():
    frame, y, _ = people()
    model = dz.Lasso(0.01).fit(frame, y)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[frame.columns[::-1]])
    with pytest.raises(dz.InputError, match="'x' holds text"):
        model.predict(frame.assign(x="many"))
    with pytest.warns(UserWarning, match="'city' has 'Ulm'"):
        found = model.predict(frame.assign(city="Ulm"))
    numbers = frame[["x", "zip", "new"]].to_numpy(float)
    np.testing.assert_allclose(found, numbers @ model.coef_[[0, 4, 5]] + model.intercept_)


@pytest.mark.parametrize(
    ("columns", "categorical", "message"),
    [
        ({"city": ["a", None] * 60}, None, "'city', row 1 .* missing"),
        ({"x": [1, np.nan] * 60}, None, "'x', row 1 .* NaN"),
        ({"x": ["1", "2", "3 or so"] * 40}, None, "'x' holds mostly numbers"),
        ({"id": [f"n{k}" for k in range(120)]}, None, "'id' is text that differs in every row"),
        ({"day": pd.date_range("2020", periods=120)}, None, "'day' holds datetime"),
        ({}, ["town"], "'town', which is no column"),
        ({}, "zip", "give a list"),
    ],
)
def test_bad_frames_are_refused_by_column(columns, categorical, message):
    frame, y, _ = people()
    with pytest.raises(dz.InputError, match=message):
        dz.Lasso(categorical=categorical).fit(frame.assign(**columns), y)


def test_anything_can_be_named_as_categorical():
    frame, y, _ = people()
    days = pd.to_datetime(["2020-01-01", "2020-01-02"] * 60)
    frame = pd.DataFrame({"day": days, "bin": pd.cut(frame.x, [-9, 0, 9]), "mix": [1, "a"] * 60})
    model = dz.Lasso(0.01, categorical=list(frame)).fit(frame, y)
    assert model.coef_names_.tolist()[2:] == ["bin=(-9, 0]", "bin=(0, 9]", "mix=1", "mix=a"]
    assert model.score(frame, y) > 0.1
