"""Every door gives the same model of a drawn table, and predicts the same with any door's model."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn import linear_model

import degas_zmq as dz

ROWS = 90
PROBLEMS = ["lasso", "logistic", "poisson", "gamma", "tweedie", "huber", "multinomial"]
FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}


def draw_table(random, has_gaps):
    """The features, and the names of those that are levels only if they are named."""
    columns = {
        "number": random.normal(size=ROWS).round(3),
        "narrow": random.normal(size=ROWS).astype(np.float32).round(0),
        "count": random.integers(0, 5, ROWS),
        "town": random.choice(["Oslo", "Bern", "São Paulo", "18_24"], ROWS),
        "kind": pd.Categorical(random.choice(["b", "a", "c"], ROWS), ["c", "b", "unused", "a"]),
        "code": pd.Categorical(random.choice(["01", "02", "10"], ROWS)),
        "flag": random.random(ROWS) < 0.4,
        "zip": random.choice([3, 10, 200], ROWS),
        "day": np.datetime64("2020-01-01T08:30", "us")
        + random.integers(0, 3, ROWS).astype("m8[D]"),
    }
    chosen = ["number", *random.choice(list(columns)[1:], 5, replace=False)]
    frame = pd.DataFrame({str(name): columns[name] for name in random.permutation(chosen)})
    for name in {"number", "town", "kind", "code", "day"} & set(frame) if has_gaps else ():
        frame.loc[np.random.default_rng(len(name)).random(ROWS) < 0.15, name] = None
    return frame, [name for name in ("zip", "day") if name in frame]


def draw_targets(random, problem, signal):
    if problem == "logistic":
        return np.where(signal + random.logistic(size=ROWS) > 0, "yes", "no")
    if problem == "multinomial":
        return np.digitize(signal + random.normal(size=ROWS), [-0.5, 0.5])
    if problem in ("lasso", "huber"):
        return (signal + random.normal(size=ROWS)).round(3)
    return random.poisson(np.exp(signal / 2)) + (0.5 if problem == "gamma" else 0.0)


class Drawn:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.problem = problem = PROBLEMS[seed % len(PROBLEMS)]
        missing = random.choice(["error", "fill"]).item()
        self.X, categorical = draw_table(random, missing == "fill")
        self.y = draw_targets(random, problem, self.X.number.fillna(0).to_numpy())
        self.weights = random.choice([1.0, 1.0, 2.5, 0.0], ROWS) if random.random() < 0.5 else None
        self.l1, self.l2 = random.choice([0.0, 0.01]), 0.02
        self.shared = {"missing": missing, "standardize": bool(random.random() < 0.5), "tol": 1e-12}
        self.shared |= {"categorical": categorical} if categorical else {}
        if random.random() < 0.5:
            self.shared["penalty_factors"] = {"number": 0.5}
        if random.random() < 0.5:
            self.shared["upper"] = {"number": 0.1}
        if problem in ("poisson", "gamma", "tweedie") and random.random() < 0.7:
            self.X["years"] = random.uniform(0.5, 2, ROWS).round(2)
            self.shared["exposure"] = "years"
        self.table = self.X.assign(y=self.y)
        self.options = self.shared | {
            "target": "y",
            "problem": problem,
            "l1": self.l1,
            "l2": self.l2,
        }
        if self.weights is not None:
            self.table["w"] = self.weights
            self.options["weights"] = "w"

    def estimator(self):
        strength = self.l1 + self.l2
        if self.problem not in ("logistic", "multinomial"):
            family = self.problem.replace("lasso", "gaussian")
            return dz.GLM(family, alpha=strength, l1_ratio=self.l1 / strength, **self.shared)
        C = 1 / (strength * (ROWS if self.weights is None else self.weights.sum()))
        return dz.LogisticRegression(
            C=C, l1_ratio=self.l1 / strength, multi_class="multinomial", **self.shared
        )


def numbers_of(model, X):
    return np.asarray(getattr(model, "predict_proba", model.predict)(X))


def flags(options):
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            yield from [flag] * value
        elif isinstance(value, dict):
            yield from (flag, ",".join(f"{key}={number}" for key, number in value.items()))
        else:
            yield from (flag, ",".join(value) if isinstance(value, list) else value)


@pytest.mark.filterwarnings("ignore:column .* which the fit did not see")
@pytest.mark.parametrize("seed", range(21))
def test_all_doors_agree(seed, cli):
    drawn = Drawn(seed)
    drawn.table.to_parquet("table.parquet")
    cli("solve", "--data", "table.parquet", *flags(drawn.options), "--workers", 0, "--out", "run")
    models = {"command": dz.load("run"), "path": dz.fit("table.parquet", **drawn.options)}
    for name, convert in FRAMES.items():
        models[f"dz.fit {name}"] = dz.fit(convert(drawn.table), **drawn.options)
        models[name] = drawn.estimator().fit(convert(drawn.X), drawn.y, drawn.weights)
    # CSV has no types: codes need naming, and times are spelled as the writer spelled them.
    drawn.table.to_csv("table.csv", index=False, date_format="%Y-%m-%d %H:%M:%S.%f")
    named = [name for name in ("zip", "day", "code") if name in drawn.X]
    models["csv"] = dz.fit("table.csv", **drawn.options | {"categorical": named or None})

    first = models["command"]
    expected = numbers_of(first, drawn.X)
    for name, model in models.items():
        assert model.coef_names_.tolist() == first.coef_names_.tolist(), name
        np.testing.assert_allclose(model.coef_, first.coef_, atol=2e-5, err_msg=name)
        for convert in FRAMES.values():
            np.testing.assert_allclose(numbers_of(model, convert(drawn.X)), expected, 1e-4, 2e-5)
        model.save("saved.npz")
        own = numbers_of(model, drawn.X)
        for source in drawn.table, "table.csv", "table.parquet":
            np.testing.assert_allclose(numbers_of(dz.load("saved.npz"), source), own, 1e-12)
        classifies = hasattr(model, "classes_")
        extra = ["--probabilities"] * classifies
        cli("predict", "saved.npz", "--data", "table.parquet", *extra, "--out", "found.csv")
        found = pd.read_csv("found.csv")
        np.testing.assert_allclose(
            found.iloc[:, 1:] if classifies else found.prediction, own, 1e-12
        )
        if classifies:
            assert found.prediction.tolist() == model.predict(drawn.X).tolist()


def test_the_shared_model_is_that_of_the_table_expanded_by_hand():
    frame, _ = draw_table(np.random.default_rng(1), has_gaps=True)
    frame = frame.drop(columns="day", errors="ignore")
    y = np.random.default_rng(2).normal(size=ROWS)
    numbers = frame.select_dtypes(["number", "bool"]).astype(float)
    words = frame.drop(columns=numbers.columns).astype(object).fillna("(missing)")
    by_hand = numbers.fillna(numbers.mean()).join(pd.get_dummies(words, prefix_sep="="))
    model = dz.ElasticNet(0.02, missing="fill", tol=1e-12).fit(frame, y)
    oracle = linear_model.ElasticNet(0.02, tol=1e-12).fit(by_hand[model.coef_names_], y)
    assert sorted(model.coef_names_) == sorted(by_hand)
    np.testing.assert_allclose(model.coef_, oracle.coef_, atol=1e-6)
