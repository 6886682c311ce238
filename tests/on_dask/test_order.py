"""Rows keep their targets and their predictions, whatever Dask has done to the frame.

`DEGAS_DASK_CHAINS` sets how many chains of operations are drawn.
"""

import os
import warnings
from contextlib import contextmanager, nullcontext

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.dataframe.dask_expr._expr import Expr
from sklearn import linear_model
from sklearn.model_selection import GroupKFold

import degas_zmq as dz
from tests.on_dask.helpers import IN_PROCESS, cluster_of

CHAINS = int(os.environ.get("DEGAS_DASK_CHAINS", 9))
FEATURES = ["a", "b", "c"]
SPARE = [f"spare{k}" for k in range(5)]
KEYS = pd.DataFrame({"k": np.arange(23)[::-1]})
ALPHA = 0.01
PLACES = ["dask", "fetched", "threads"]


@pytest.fixture(scope="module")
def client():
    with cluster_of(1, threads=2, **IN_PROCESS) as client:
        yield client


@pytest.fixture(params=PLACES)
def workers(request, client):
    """The fit is on the cluster, or here with the cluster's partitions, or with no cluster."""
    local = {"scheduler": "threads", "dataframe.shuffle.method": "disk"}
    with dask.config.set(local if request.param == "threads" else {}):
        yield "dask" if request.param == "dask" else 0


def table():
    """Every tenth row comes twice. `k` and `c` have ties."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 7)), columns=["a", "b", *SPARE])
    frame = frame.assign(c=rng.integers(0, 4, 300) * 1.0, k=rng.integers(0, 23, 300))
    frame["y"] = frame[FEATURES] @ [1.0, -2.0, 0.5] + rng.normal(size=300) / 10
    return pd.concat([frame, frame[::10]], ignore_index=True)


def stored(folder, parts=6):
    dd.from_pandas(table(), parts).to_parquet(folder, write_index=False)
    return dd.read_parquet(folder)


def merged(frame, rng):
    other = KEYS.assign(**{f"joined{rng.integers(10**6)}": 1.0})
    other = dd.from_pandas(other, int(rng.choice([1, 2, 3])))
    if rng.random() < 0.25:
        return other.merge(frame, on="k")
    how = str(rng.choice(["inner", "left"]))
    return frame.merge(other, on="k", how=how, broadcast=[None, True, False][rng.integers(3)])


OPERATIONS = {
    "merge": merged,
    "shuffle": lambda frame, rng: frame.shuffle(str(rng.choice(["k", "a"]))),
    "drop_duplicates": lambda frame, rng: frame.drop_duplicates(["a"] if rng.integers(2) else None),
    "sort_values": lambda frame, rng: frame.sort_values(str(rng.choice(["k", "a", "c"]))),
    "repartition": lambda frame, rng: frame.repartition(npartitions=int(rng.integers(1, 8))),
    "filter": lambda frame, rng: frame[frame[str(rng.choice(["a", "y"]))] > rng.uniform(-2, -1)],
    "selection": lambda frame, rng: frame[[*FEATURES, "k", "y"]],
}


@contextmanager
def doubts():
    """Collects the warnings that say to persist."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    found += [each for each in caught if "call persist()" in str(each.message)]


def lasso(workers):
    return dz.Lasso(ALPHA, tol=1e-12, workers=workers)


def is_model_of(model, frame):
    oracle = linear_model.Lasso(ALPHA, tol=1e-12).fit(frame[FEATURES], frame["y"])
    return np.allclose(model.coef_, oracle.coef_, atol=1e-5)


def by_hand(model, rows):
    return np.asarray(rows) @ model.coef_ + model.intercept_


def dask_pairs_rightly(X, y):
    """Each row's `a` tells its target."""
    targets = table().drop_duplicates().set_index("a")["y"]
    X, y = (np.asarray(each.compute()) for each in (X, y))
    return np.array_equal(targets[X[:, 0]], y)


@pytest.mark.parametrize(
    ("workers", "seed"), [(PLACES[seed % 3], seed) for seed in range(CHAINS)], indirect=["workers"]
)
def test_a_chain_of_operations_gives_the_model_and_the_predictions_of_its_rows(
    workers, seed, tmp_path, monkeypatch
):
    # Python 3.11 has this lock, on which Dask's own `values` and `compute` can hang after a sort.
    monkeypatch.setattr(Expr.divisions, "lock", nullcontext(), raising=False)
    rng = np.random.default_rng(seed)
    frame = stored(tmp_path, int(rng.choice([2, 4, 6, 10])))
    chain = rng.choice(list(OPERATIONS), rng.integers(1, 5), replace=False)
    for name in chain:
        frame = OPERATIONS[name](frame, rng)
    whole = frame.compute()
    X, y = frame[FEATURES], frame["y"]

    with doubts() as warned:
        model = lasso(workers).fit(X, y)
        score = model.score(X, y)
    assert is_model_of(model, whole) and not warned, chain
    assert score == pytest.approx(model.score(whole[FEATURES], whole["y"]))

    for given in (X, y.values), (X.values, y.values):
        with doubts() as warned:
            other = lasso(workers).fit(*given)
        assert is_model_of(other, whole) or (warned and not dask_pairs_rightly(*given)), chain

    with doubts() as warned:
        predicted = model.predict(X)
    expected = by_hand(model, X.compute())
    if warned:  # only a shuffle on disk has no order of its own
        assert dask.config.get("dataframe.shuffle.method") == "disk"
        predicted, expected = np.sort(predicted), np.sort(expected)
    np.testing.assert_allclose(predicted, expected, err_msg=str(chain))

    if workers == "dask":
        frame["p"] = predicted
        for found in frame.compute(), frame[[*FEATURES, "p"]].compute():
            assert len(found) == len(whole)
            np.testing.assert_allclose(found["p"], by_hand(model, found[FEATURES]))


@pytest.mark.parametrize("name", ["merge", "drop_duplicates", "shuffle"])
def test_an_array_of_targets_meets_its_rows_without_a_warning(workers, name, tmp_path):
    frame = stored(tmp_path, 4)
    frame = {
        "merge": frame.merge(dd.from_pandas(KEYS, 2), on="k"),
        "drop_duplicates": frame.drop_duplicates(["a"]),
        "shuffle": frame.shuffle("k"),
    }[name]
    for X in frame[FEATURES], frame[FEATURES].values:
        with doubts() as warned:
            model = lasso(workers).fit(X, frame["y"].values)
        assert is_model_of(model, frame.compute()) and not warned


def test_rows_that_may_meet_other_targets_get_a_warning_until_they_are_persisted(workers, tmp_path):
    frame = stored(tmp_path, 10).merge(dd.from_pandas(KEYS, 2), on="k", broadcast=False)
    wide = [*FEATURES, *SPARE]
    for X, y in (frame[wide].values, frame["y"].values), (frame[FEATURES], frame.compute()["y"]):
        with pytest.warns(UserWarning, match=r"other rows of y.*call persist\(\)"):
            lasso(workers).fit(X, y)
    frame = frame.persist()
    for y in frame["y"].values, frame.compute()["y"]:
        with doubts() as warned:
            model = lasso(workers).fit(frame[FEATURES].values, y)
        assert is_model_of(model, table()) and not warned


def test_a_sort_within_the_chain_does_not_hang_beside_the_scheduler(client, tmp_path):
    frame = stored(tmp_path, 4).drop_duplicates(["a"]).sort_values("b")
    frame = frame.assign(b=frame["b"] + 0).repartition(npartitions=2)
    assert is_model_of(lasso("dask").fit(frame[FEATURES], frame["y"]), table().drop_duplicates())


def test_a_splitter_and_a_scorer_that_need_all_rows_get_them_paired(client, tmp_path):
    frame = stored(tmp_path, 10).merge(dd.from_pandas(KEYS, 2), on="k", broadcast=False)
    fits = []
    for rows in frame, table():
        X, y = rows[[*FEATURES, *SPARE]], rows["y"] > 0
        model = dz.LogisticRegressionCV(Cs=[0.1], cv=GroupKFold(2), scoring="roc_auc", tol=1e-10)
        model.fit(X, y, groups=rows["k"])
        fits.append([*model.coef_.ravel(), *model.scores_.ravel(), model.score(X, y)])
    np.testing.assert_allclose(*fits, atol=1e-4)


def test_a_column_of_probabilities_joins_its_frame(client, tmp_path):
    frame = stored(tmp_path).merge(dd.from_pandas(KEYS, 2), on="k", broadcast=False)
    X = frame[FEATURES]
    model = dz.LogisticRegression(workers="dask").fit(X, frame["y"].gt(0).map(str, meta=("y", str)))
    assert isinstance(model.predict_proba(X), da.Array)
    found = frame.assign(p=model.predict_proba(X)[:, 1], label=model.predict(X)).compute()
    np.testing.assert_allclose(found["p"], model.predict_proba(found[FEATURES])[:, 1])
    assert found["label"].tolist() == model.predict(found[FEATURES]).tolist()


def test_predictions_keep_the_partitions_of_a_plain_frame(client, tmp_path):
    frame = stored(tmp_path)
    model = lasso("dask").fit(frame[FEATURES], frame["y"])
    frame["twice"] = 2 * model.predict(frame[FEATURES])
    np.testing.assert_allclose(frame.compute()["twice"], 2 * by_hand(model, table()[FEATURES]))


@pytest.mark.parametrize("method", ["tasks", "disk", "p2p"])
def test_a_fit_on_this_machine_shuffles_once(client, method, tmp_path):
    def noted(part):
        with (tmp_path / "reads").open("a") as file:
            file.write(".")
        return part

    frame = dd.from_pandas(table(), 5)
    frame = frame.map_partitions(noted, meta=frame._meta).shuffle("k", shuffle_method=method)
    with dask.config.set({} if method == "p2p" else {"scheduler": "threads"}):
        assert is_model_of(lasso(0).fit(frame[FEATURES], frame["y"]), table())
    assert (tmp_path / "reads").read_text() == "." * 5


def test_columns_that_were_read_or_persisted_apart(workers, tmp_path):
    frame = stored(tmp_path, 10)
    wide = dd.read_parquet(tmp_path, columns=[*FEATURES, *SPARE])
    X, y = dd.read_parquet(tmp_path, columns=FEATURES), dd.read_parquet(tmp_path, columns=["y"])
    for given in [
        (X, y["y"]),
        (wide.assign(**dict.fromkeys(SPARE, 0.0)), y["y"]),
        ((X * 1).persist(), frame["y"].persist()),
        (frame.persist()[FEATURES], y["y"]),
        (X, frame["y"].persist()),
        (X.values.persist(), y["y"].persist()),
    ]:
        model = lasso(workers).fit(*given)
        assert model.score(*given) > 0.99
        model.coef_ = model.coef_[:3]
        assert is_model_of(model, table())


def test_a_persisted_selection_is_fitted_unless_dask_cannot_compute_it(client, tmp_path):
    frame = stored(tmp_path, 10)
    X, y = frame[FEATURES].persist(), frame["y"].persist()
    try:
        X.compute(scheduler=client)
    except Exception:  # some versions persist fewer partitions than they declare
        with pytest.raises(dz.InputError, match="persist the whole frame"):
            lasso("dask").fit(X, y)
    else:
        assert is_model_of(lasso("dask").fit(X, y), table())
