"""`dz.fit`, `dz.load` and `save`."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV

import degas_zmq as dz
from tests.support import degas


def policies(rows=400):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(rows),
            "age": random.normal(size=rows),
            "region": random.choice(["north", "south", "west"], rows),
            "years": random.uniform(0.2, 2, rows),
        }
    )
    rate = np.exp(0.3 * frame.age + 0.5 * (frame.region == "west"))
    return frame.assign(claims=random.poisson(rate * frame.years))


FREQUENCY = {"target": "claims", "problem": "poisson", "exposure": "years", "drop": ["id"]}


def test_a_fit_is_glums_kind_of_model_and_reads_columns_by_name():
    frame = policies()
    model = dz.fit(frame, **FREQUENCY, l1=0, l2=0.01, tol=1e-12)
    assert isinstance(model, dz.GLM) and (model.family, model.exposure) == ("poisson", "years")
    assert model.result_.status == model.result_["status"] == "converged"
    X = pd.get_dummies(frame[["age", "region"]])
    oracle = linear_model.PoissonRegressor(alpha=0.01 / frame.years.mean(), tol=1e-12)
    rates = oracle.fit(X, frame.claims / frame.years, frame.years).predict(X)
    shuffled = frame[frame.columns[::-1]].assign(extra=[object()] * len(frame))
    np.testing.assert_allclose(model.predict(shuffled), rates * frame.years, 1e-5)
    np.testing.assert_allclose(model.predict(frame[["region", "age"]], per_unit=True), rates, 1e-5)
    with pytest.raises(dz.InputError, match=r"trained with an exposure.*per_unit=True"):
        model.predict(frame[["region", "age"]])
    again = clone(model).set_params(tol=1e-12).fit(frame[model.feature_names_in_], frame.claims)
    np.testing.assert_allclose(again.coef_, model.coef_, atol=1e-5)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(frame), model.predict(frame)
    )


def test_a_tuned_estimator_is_saved_for_the_command(tmp_path):
    frame = policies()
    X = frame[["age", "region", "years"]]
    model = dz.GLM("poisson", exposure="years")
    best = GridSearchCV(model, {"alpha": [1.0, 0.003]}, cv=3).fit(X, frame.claims).best_estimator_
    assert best.alpha == 0.003 and best.coef_names_[-1] == "region=west"
    best.save(tmp_path / "best.npz")
    frame.to_csv(tmp_path / "new.csv", index=False)
    for per_unit in False, True:
        flags = ["--data", "new.csv", "--out", "found.csv", *["--per-unit"] * per_unit]
        done = degas("predict", "best.npz", *flags, cwd=tmp_path)
        assert ("mean deviance" in done.stderr) != per_unit
        found = pd.read_csv(tmp_path / "found.csv").prediction
        np.testing.assert_allclose(found, best.predict(X, per_unit=per_unit))
    assert dz.load(tmp_path / "best.npz").get_params() == best.get_params()


@pytest.mark.parametrize(
    "model",
    [
        dz.Lasso(0.01),
        dz.ElasticNetCV(alphas=3, cv=2),
        dz.GLMCV("huber", delta=2.0, alphas=3, cv=2),
        dz.LogisticRegression(C=np.inf),
        dz.LogisticRegressionCV(Cs=2, cv=2, multi_class="multinomial"),
    ],
)
def test_every_estimator_of_an_array_comes_back(model, tmp_path):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(60, 3)), random.integers(0, 3, 60)
    model.fit(X, y).save(tmp_path / "model.npz")
    loaded = dz.load(tmp_path / "model.npz")
    assert type(loaded) is type(model) and loaded.gap_ == model.gap_
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    assert loaded.score(X, y) == pytest.approx(model.score(X, y))


def test_several_targets_and_an_offset_are_saved(tmp_path):
    random = np.random.default_rng(0)
    X, Y = random.normal(size=(40, 3)), random.normal(size=(40, 2))
    model = dz.Lasso(0.01).fit(X, Y)
    model.save(tmp_path / "two.npz")
    np.save(tmp_path / "X", X)
    degas("predict", "two.npz", "--data", "X.npy", "--out", "found.csv", cwd=tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "found.csv"), model.predict(X))
    np.testing.assert_array_equal(dz.load(tmp_path / "two.npz").predict(X), model.predict(X))
    model = dz.GLM(alpha=0.01).fit(X, Y[:, 0], offset=Y[:, 1])
    model.save(tmp_path / "offset.npz")
    loaded = dz.load(tmp_path / "offset.npz")
    np.testing.assert_array_equal(loaded.predict(X, Y[:, 1]), model.predict(X, Y[:, 1]))
    with pytest.raises(dz.InputError, match="fitted with an offset"):
        loaded.predict(X)


def test_a_run_with_a_folder_resumes_and_matches_the_command(tmp_path):
    frame = policies()
    frame.to_parquet(tmp_path / "policies.parquet")
    options = FREQUENCY | {"cv": 3, "path": 5, "out": tmp_path / "run"}
    with pytest.warns(ConvergenceWarning, match="has not converged"):
        dz.fit(frame, **options, method="rows", max_updates=3, workers=0)
    with pytest.raises(dz.InputError, match="resume=True, overwrite=True"):
        dz.fit(frame, **options)
    model = dz.fit(frame, **options, resume=True)
    flags = "--target claims --problem poisson --exposure years --drop id --cv 3 --path 5"
    degas("solve", "--data", "policies.parquet", *flags.split(), "--out", "other", cwd=tmp_path)
    other = dz.load(tmp_path / "other")
    assert model.result_.resumed_at > 0
    assert model.result_.cv_error == pytest.approx(other.result_.cv_error, rel=1e-4)


def test_a_dropped_row_keeps_its_place_and_pooled_labels_are_scored():
    frame = policies().drop(columns=["id", "years"])
    model = dz.fit(frame, target="claims", positive=[0, 1], missing="drop")
    gapped = frame.assign(age=frame.age.mask(frame.index == 1))
    assert model.predict(gapped)[1] is None and np.isnan(model.predict_proba(gapped)[1]).all()
    right = model.predict(frame) == np.where(frame.claims < 2, 1, -1)
    assert model.score(gapped, frame.claims) == pytest.approx(np.delete(right, 1).mean())
    truths = dz.fit(frame.assign(claims=frame.claims > 1), target="claims")
    assert truths.predict(frame).dtype == bool


def test_a_table_model_takes_an_array_of_its_columns_or_of_its_features():
    frame = policies()[["age", "region", "claims"]]
    model = dz.fit(frame, target="claims")
    features = pd.get_dummies(frame[["age", "region"]]).to_numpy(float)
    for X in frame[["age", "region"]].to_numpy(), features:
        np.testing.assert_allclose(model.predict(X), model.predict(frame))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "claim"}, "no column 'claim' for target=; did you mean 'claims'"),
        ({"tagret": "claims"}, "unknown option 'tagret'; did you mean 'target'"),
        ({"target": "claims", "resume": True}, "give out="),
        ({"target": "claims", "bind": "*"}, "of the command alone"),
        ({"target": "claims", "cv": 1}, "cv is 1"),
    ],
)
def test_bad_options_are_named_as_keywords(options, message):
    with pytest.raises(dz.InputError, match=message):
        dz.fit(policies(), **options)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file's code ran",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "newer degas-zmq"),
        ({"coef": np.zeros(7)}, "not a complete model"),
        ({"schema": "{"}, "not a complete model"),
        ({"classes": np.array([Trap()], object)}, "damaged"),
        ({"estimator": json.dumps({"class": "os.system"})}, "describes no estimator"),
        ({"estimator": json.dumps({"parameters": 3})}, "describes no estimator"),
    ],
)
def test_a_damaged_or_later_file_is_refused(change, message, tmp_path):
    dz.Lasso(0.1).fit(np.eye(3), [1, 2, 3]).save(tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as stored:
        np.savez(tmp_path / "bad.npz", **dict(stored) | change)
    with pytest.raises(dz.InputError, match=message):
        dz.load(tmp_path / "bad.npz")


def test_what_is_no_model_is_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(dz.InputError, match="truncated or damaged"):
        dz.load(tmp_path / "cut.npz")
    with pytest.raises(dz.InputError, match="does not exist"):
        dz.load(tmp_path / "nothing")
    with pytest.raises(NotFittedError):
        dz.Lasso().save(tmp_path / "model.npz")


def test_a_model_of_very_many_levels_is_compressed_and_whole(tmp_path):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"user": np.char.add("u", np.arange(210_000).astype(str).repeat(2))})
    frame["x"] = random.normal(size=len(frame))
    y = frame.x + 300 * (frame.user == "u7")
    model = dz.Lasso(1e-4, categorical=["user"]).fit(frame, y)
    model.save(tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as arrays:
        assert arrays["feature_names"].tolist() == list(model.coef_names_)
        assert (tmp_path / "model.npz").stat().st_size < arrays["feature_names"].nbytes / 5
    loaded = dz.load(tmp_path / "model.npz")
    assert loaded.predict(frame[:20]).tolist() == model.predict(frame[:20]).tolist()


def test_a_second_fit_predicts_by_its_own_levels():
    model, y = dz.Lasso(1e-6), [1.0, 1.0, 5.0, 5.0]
    for towns in ["a", "a", "b", "b"], ["c", "c", "a", "a"]:
        frame = pd.DataFrame({"town": towns})
        assert model.fit(frame, y).predict(frame) == pytest.approx(y, abs=1e-3)
