"""On one cluster: a fit on collections is the fit in memory, and the cluster is left as it was."""

import asyncio
import gc
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import psutil
import pytest
import scipy.sparse
import sklearn
from distributed import Client
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

import degas_zmq as dz
from tests.on_dask.helpers import arrays, cluster_of, cut, cut_frame, people
from tests.support import wait_for

FEATURES = ["a", "city", "zip", "code"]
NEEDS_BRIER = pytest.mark.skipif(
    sklearn.__version__.startswith("1.6."), reason="scikit-learn 1.6 has no multiclass Brier score"
)


@pytest.fixture(scope="module")
def cluster():
    with cluster_of(2, threads=2) as client:
        yield client


@pytest.fixture(params=["dask", None])
def workers(request, cluster):
    return request.param


def twins(model, workers, lazy, held):
    """`model` fitted on the collections `lazy`, and on the same data in memory."""
    model = clone(model).set_params(tol=1e-11)
    found = clone(model).set_params(workers=workers).fit(*lazy)
    expected = model.fit(*held)
    assert vars(found).keys() == vars(expected).keys()
    public = {name for name in vars(expected) if not name.startswith("_")}
    public |= {"coef_names_", "coef_path_"} if hasattr(model, "cv") else {"coef_names_"}
    for name in public - {"workers", "cv", "gap_", "n_iter_"}:
        value = np.asarray(getattr(expected, name))
        if value.dtype.kind == "f":
            np.testing.assert_allclose(getattr(found, name), value, 1e-4, 1e-6, err_msg=name)
        else:
            np.testing.assert_array_equal(getattr(found, name), value, err_msg=name, strict=True)
    return found, expected


@pytest.mark.parametrize(
    "model",
    [
        dz.GLM("tweedie", alpha=0.01),
        dz.GLMCV("poisson", alphas=3, cv=2),
        dz.GLM("huber", alpha=0.01),
    ],
)
def test_offsets_groups_and_bounds_on_partitions_are_those_in_memory(model, workers):
    table = people().assign(y=lambda table: table["y"].clip(0).round())
    X, y, w, offset = held = table[FEATURES], table["y"], table["w"], table["a"] / 3
    parts = cut_frame(table)
    lazy = parts[FEATURES], parts["y"], parts["w"], parts["a"] / 3
    model = clone(model).set_params(feature_groups="columns", upper={"a": 0.05}, tol=1e-11)
    found = clone(model).set_params(workers=workers).fit(*lazy)
    model.fit(*held)
    assert found.coef_ == pytest.approx(model.coef_, abs=1e-6) and found.coef_[0] <= 0.05
    means = np.asarray(found.predict(lazy[0], offset=lazy[3]))
    assert means == pytest.approx(model.predict(X, offset), abs=1e-5)
    assert found.score(*lazy) == pytest.approx(model.score(X, y, w, offset))
    with pytest.raises(dz.InputError, match="fitted with an offset"):
        found.predict(lazy[0])


def test_a_multinomial_model_is_cross_validated_on_partitions(workers):
    X, y, _ = arrays(classes=3)
    options = {"multi_class": "multinomial", "scoring": "neg_log_loss", "tol": 1e-11}
    model = dz.LogisticRegressionCV(Cs=[0.1, 1], cv=2, **options)
    found = clone(model).set_params(workers=workers).fit(cut(X), cut(y))
    assert found.scores_ == pytest.approx(model.fit(X, y).scores_, abs=1e-6)
    assert np.asarray(found.predict_proba(cut(X))) == pytest.approx(
        model.predict_proba(X), abs=1e-6
    )


def test_uneven_empty_and_differently_cut_arrays(workers):
    X, y, w = arrays()
    lazy = cut(X, (70, 0, 150, 1, 79), (4, 2)), cut(y, (100, 0, 200)), w
    found, expected = twins(dz.Lasso(0.05), workers, lazy, (X, y, w))
    oracle = linear_model.Lasso(0.05, tol=1e-12).fit(X, y, w)
    np.testing.assert_allclose(found.coef_, oracle.coef_, atol=1e-7)
    predicted = found.predict(lazy[0])
    assert isinstance(predicted, da.Array if workers else np.ndarray)
    np.testing.assert_allclose(predicted, expected.predict(X), atol=1e-6)
    assert found.score(*lazy) == pytest.approx(oracle.score(X, y, w))


def test_sparse_chunks_and_several_targets(workers):
    X, y, _ = arrays()
    X, Y = scipy.sparse.csr_matrix(X * (X > 0.5)), np.column_stack([y, y**2])
    lazy = cut(X, (100, 200), (1, 5)), cut(Y)
    found, expected = twins(dz.ElasticNet(0.05, standardize=True), workers, lazy, (X, Y))
    assert found.score(*lazy) == pytest.approx(expected.score(X, Y))
    assert found.predict(lazy[0]).shape == (300, 2)


@pytest.mark.parametrize("y_sizes", [None, (1, 79, 70, 150, 0), (299, 1)])
def test_frames_whose_categories_differ_by_partition(workers, y_sizes):
    frame = people()
    lazy = cut_frame(frame, change=lambda part: part.astype({"city": "category"}))
    y = lazy.y if y_sizes is None else cut_frame(frame, y_sizes).y
    model = dz.ElasticNet(0.01, categorical=["zip"])
    held = frame[FEATURES], frame.y, frame.w
    found, expected = twins(model, workers, (lazy[FEATURES], y, lazy.w), held)
    assert found.coef_names_.tolist() == expected.coef_names_.tolist()
    assert "code=a" in found.coef_names_
    predicted = np.asarray(found.predict(lazy[FEATURES]))
    np.testing.assert_allclose(predicted, expected.predict(held[0]), atol=1e-6)
    assert found.score(lazy[FEATURES], y) == pytest.approx(expected.score(*held[:2]))
    with pytest.raises(ValueError, match="feature names"):
        found.predict(lazy[FEATURES[::-1]])


def test_a_filtered_parquet_folder(cluster, tmp_path):
    frame = people().drop(columns="code")
    dd.from_pandas(frame, 4).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    lazy, frame = lazy[lazy.a > -1].persist(), frame[frame.a > -1]
    data = [(each.drop(columns="y"), each.y > 0) for each in (lazy, frame)]
    twins(dz.LogisticRegression(), "dask", *data)


@pytest.mark.parametrize("classes", [2, 3])
def test_classes(workers, classes):
    X, y, w = arrays(classes=classes)
    order = np.argsort(y)  # so that partitions lack classes
    X, y, w = X[order], y[order], w[order]
    model = dz.LogisticRegression(C=0.5, l1_ratio=0.5, class_weight="balanced")
    found, expected = twins(model, workers, (cut(X), cut(y), cut(w)), (X, y, w))
    for method in "predict_proba", "decision_function":
        lazy = getattr(found, method)(cut(X))
        np.testing.assert_allclose(lazy, getattr(expected, method)(X), atol=1e-5, strict=True)
    np.testing.assert_array_equal(found.predict(cut(X)), expected.predict(X))
    assert found.score(cut(X), cut(y), w) == pytest.approx(expected.score(X, y, w))


@pytest.mark.parametrize(
    ("model", "classes"),
    [
        (dz.ElasticNetCV(alphas=2, l1_ratio=[0.5, 1], cv=KFold(7)), 0),
        (dz.LogisticRegressionCV(Cs=[0.1], cv=7, class_weight={"no": 3}), 3),
        (
            dz.LogisticRegressionCV(Cs=2, cv=KFold(2), scoring="neg_log_loss"),
            3,
        ),
        (dz.LogisticRegressionCV(Cs=2, cv=StratifiedKFold(2), scoring="f1_macro"), 2),
        pytest.param(
            dz.LogisticRegressionCV(Cs=[1.0], cv=2, scoring="neg_brier_score"), 3, marks=NEEDS_BRIER
        ),
    ],
)
def test_cross_validation_has_the_same_folds_and_scores(cluster, model, classes):
    X, y, w = arrays(classes=classes)
    found, expected = twins(model, "dask", (cut(X), cut(y), cut(w)), (X, y, w))
    assert found.score(cut(X), cut(y)) == pytest.approx(expected.score(X, y))


def test_held_out_scores_on_levels_and_sparse_rows(workers):
    frame, model = people(), dz.LogisticRegressionCV(Cs=2, cv=2, scoring="neg_log_loss")
    data = [(each[FEATURES], each.y > 0) for each in (cut_frame(frame), frame)]
    twins(model, workers, *data)
    X, y, _ = arrays(classes=2)
    X = scipy.sparse.csr_matrix(X * (X > 0))
    twins(model, workers, (cut(X, (100, 200)), y), (X, y))


def test_shuffled_folds_do_not_depend_on_the_partitions(cluster):
    X, y, _ = arrays()
    X, y = X[np.argsort(y)], np.sort(y)
    model = dz.LassoCV(alphas=[0.1], cv=KFold(3, shuffle=True, random_state=0), workers="dask")
    errors = [model.fit(cut(X, sizes), y).mse_path_ for sizes in [(300,), (7, 293)]]
    np.testing.assert_allclose(*errors, rtol=1e-6)
    assert errors[0].max() < 1.5  # the noise has variance 1; folds of sorted rows give over 2


def test_what_needs_all_rows_is_refused_on_a_cluster_only(cluster):
    X, y, _ = arrays(classes=2)
    with pytest.raises(dz.InputError, match=r"GroupKFold.* give a number of folds, KFold"):
        dz.LogisticRegressionCV(cv=GroupKFold(), workers="dask").fit(cut(X), y)
    model = dz.LogisticRegressionCV(Cs=2, cv=2, scoring="roc_auc")
    with pytest.raises(dz.InputError, match=r"roc_auc.* give accuracy"):
        clone(model).set_params(workers="dask").fit(cut(X), y)
    found, expected = twins(model, None, (cut(X), cut(y)), (X, y))
    assert found.score(cut(X), cut(y)) == expected.score(X, y)
    twins(model, "dask", (X, y), (X, y))


def test_bad_data_names_its_partition(workers):
    X, y, w = arrays()
    holed = np.where(np.arange(300)[:, None] == 75, np.nan, X)
    for model, data, message in [
        (dz.Lasso(), (cut(holed), y), "partition 2 of X, row 5"),
        (dz.Lasso(), (cut(X), holed[:, 0]), "partition 2 of y, row 5"),
        (dz.Lasso(), (cut(X), y[1:]), "300 and 299"),
        (dz.Lasso(), (cut(X), y, -w), "negative"),
        (dz.Lasso(), (cut(X), y, 0), "zero for every sample"),
        (dz.Lasso(), (cut(X[:0], (0,)), y[:0]), "no samples"),
        (dz.LogisticRegression(), (cut(X), y), "continuous"),
        (dz.LogisticRegression(), (cut(X), 0 * y), "one class"),
    ]:
        with pytest.raises(dz.InputError, match=message):
            model.set_params(workers=workers).fit(*data)


def test_the_model_predicts_where_there_is_no_dask(cluster):
    frame = people()
    lazy = cut_frame(frame)
    model = dz.Lasso(0.01, workers="dask").fit(lazy[FEATURES], lazy.y)
    program = (
        "import pickle, sys; sys.modules.update(dask=None, distributed=None)\n"
        "model, X = pickle.load(sys.stdin.buffer)\n"
        "print(model.predict(X).sum(), flush=True); model.fit(X, X.a)"
    )
    given = pickle.dumps((model, frame[FEATURES]))
    done = subprocess.run([sys.executable, "-c", program], input=given, capture_output=True)
    assert float(done.stdout) == pytest.approx(model.predict(frame[FEATURES]).sum())
    assert b"pip install 'degas-zmq[dask]'" in done.stderr


def test_two_fits_at_once(cluster):
    X, y, _ = arrays()
    models = [dz.LassoCV(alphas=4), dz.ElasticNetCV(alphas=4)]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda model: twins(model, "dask", (cut(X), y), (X, y)), models))


# Operators


def halving(folder=None, seconds=0.0):
    """Its fixed point is 2. Each process that applies it leaves its grandparent's id."""

    def function(x, block):
        if folder is not None:
            (folder / str(psutil.Process().parent().ppid())).touch()
        time.sleep(seconds)
        return x[block] / 2 + 1

    return function


def test_an_operator_runs_on_the_workers_and_its_callback_here(cluster, tmp_path):
    seen = []

    def callback(progress):
        seen.append(progress)
        return progress.residual < 1e-3

    options = {"workers": "dask", "min_workers": 4, "callback": callback}
    result = dz.fixed_point(halving(tmp_path, 0.001), np.zeros(8), 8, **options)
    assert result.status == "interrupted" and len(result.worker_updates) == 4
    np.testing.assert_array_equal(result.x, seen[-1].x)
    assert {int(file.name) for file in tmp_path.iterdir()} == set(cluster.run(os.getpid).values())


async def test_the_async_form_on_an_asynchronous_client(cluster):
    async with Client(cluster.scheduler.address, asynchronous=True):
        result = await dz.fixed_point_async(halving(), np.zeros(8), workers="dask")
        with pytest.raises(dz.InputError, match="would block its loop"):
            dz.fixed_point(halving(), np.zeros(8), workers="dask")
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


# A good guest


def footprint():
    import resource

    import threadpoolctl

    gc.collect()
    process = psutil.Process()
    return {
        "threads": sorted(t.name for t in threading.enumerate() if t.name.startswith("degas")),
        "sockets' threads": sum("ZMQ" in psutil.Process(t.id).name() for t in process.threads()),
        "children": [child.pid for child in process.children() if "degas" in str(child.cmdline())],
        "environment": dict(os.environ),
        "pools": {pool["num_threads"] for pool in threadpoolctl.threadpool_info()},
        "limit": resource.getrlimit(resource.RLIMIT_NOFILE),
        "signals": [str(signal.getsignal(number)) for number in (signal.SIGINT, signal.SIGCHLD)],
    }


def usage():
    gc.collect()
    process = psutil.Process()
    return process.num_threads(), process.num_fds(), process.memory_info().rss


def is_clear(dask_scheduler):
    tasks = [key for key in dask_scheduler.tasks if "degas" in str(key)]
    return not tasks and "degas_zmq" not in dask_scheduler.handlers


def test_twenty_fits_leave_the_workers_level(cluster):
    X = da.random.default_rng(0).normal(size=(20_000, 50), chunks=(10_000, 50))  # 8 MB
    model, used = dz.Lasso(0.1, workers="dask"), []
    for count in 2, 20:
        for _ in range(count):
            model.fit(X, X[:, 0])
        wait_for(lambda: cluster.run_on_scheduler(is_clear))
        used.append(np.array(list(cluster.run(usage).values())))
    # Dask fills its pools of threads and of connections by and by.
    assert (used[1] - used[0] <= [2, 6, 50e6]).all(), used


def test_a_traceback_keeps_no_shard_on_the_cluster(cluster):
    X, y, _ = arrays()
    holed = np.where(np.arange(300)[:, None] == 75, np.nan, X)
    kept = []
    for model, data in [
        (dz.Lasso(), (cut(holed), y)),  # in a task
        (dz.LogisticRegression(), (cut(X), 0 * y)),  # in planning
        (dz.LassoCV(cv=301), (cut(X), y)),  # in splitting
        (dz.Lasso(max_iter=0), (cut(X), y)),  # just before the run
    ]:
        with pytest.raises(dz.InputError) as caught:
            model.set_params(workers="dask").fit(*data)
        kept.append(caught)
    wait_for(lambda: cluster.run_on_scheduler(is_clear))


def test_nothing_stays_after_the_client_is_killed(cluster, tmp_path):
    before = cluster.run(footprint)
    program = (
        "import pathlib, sys, time, distributed, degas_zmq as dz\n"
        "client, started = distributed.Client(sys.argv[1]), pathlib.Path(sys.argv[2])\n"
        "dz.fixed_point(lambda x, block: started.touch() or time.sleep(600), [0.0], workers='dask')"
    )
    arguments = cluster.scheduler.address, tmp_path / "started"
    with subprocess.Popen([sys.executable, "-c", program, *arguments]) as process:
        try:
            wait_for(arguments[1].exists)
        finally:
            process.kill()
    wait_for(lambda: cluster.run_on_scheduler(is_clear))
    wait_for(lambda: cluster.run(footprint) == before)


def test_the_masters_port_can_be_chosen(cluster):
    X, y, _ = arrays()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        chosen = {"degas-zmq.port": taken.getsockname()[1]}
        with dask.config.set(chosen), pytest.raises(dz.RunError) as caught:
            dz.Lasso(workers="dask").fit(X, y)
    wait_for(lambda: cluster.run_on_scheduler(is_clear))
    caught.match("already in use")
    with dask.config.set(chosen):
        twins(dz.Lasso(0.1), "dask", (X, y), (X, y))


async def test_nothing_stays_after_an_error_a_cancellation_or_ctrl_c(cluster, tmp_path):
    before = cluster.run(footprint)
    with pytest.raises(dz.RunError, match="ZeroDivisionError"):
        dz.fixed_point(lambda x, block: 1 / 0, np.zeros(8), workers="dask")
    assert cluster.run(footprint) == before

    stuck = dz.fixed_point_async(halving(tmp_path, 600), np.zeros(8), workers="dask")
    task = asyncio.create_task(stuck)
    await asyncio.to_thread(wait_for, lambda: any(tmp_path.iterdir()))
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert cluster.run(footprint) == before

    def interrupt():
        wait_for(lambda: any((tmp_path / "saved").glob("*/checkpoint.npz")))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    X, y, _ = arrays()
    model = dz.LassoCV(alphas=2000, cv=20, workers="dask", checkpoint=tmp_path / "saved")
    threading.Thread(target=interrupt).start()
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        model.fit(cut(X), y)
    signal.signal(signal.SIGINT, earlier)
    assert cluster.run(footprint) == before
    wait_for(lambda: cluster.run_on_scheduler(is_clear))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("degas")]
