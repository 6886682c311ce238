"""`predict` on sources of many parts, to CSV and to Parquet. The oracle is scikit-learn."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn import metrics

from degas_zmq.data.dataset import Column, Schema
from degas_zmq.errors import InputError
from degas_zmq.model.fitted import FittedModel
from degas_zmq.runs.config import load_config
from degas_zmq.runs.regression import prediction_files
from degas_zmq.runs.regression.model_file import save_model

COEF, INTERCEPT = np.array([0.7, -1.0, 0.5]), 0.25
CUTS = [slice(0, 1), slice(1, 1), slice(1, 30), slice(30, 80)]


def store_model(problem="logistic", classes=("no", "yes"), positive=(), missing=None):
    columns = [Column("x", fill=2.0), Column("t", ["a", "b"])]
    schema = Schema(
        width=3,
        target="y",
        text_targets=problem == "logistic",
        columns=columns,
        header=["x", "t", "y"],
        missing=missing,
    )
    names = np.array(["x", "t=a", "t=b"])
    Path("run").mkdir()
    model = FittedModel(
        problem=problem,
        coef=COEF,
        intercept=np.array(INTERCEPT),
        names=names,
        classes=np.array(classes),
        positive=list(positive),
        schema=schema,
        l1=0,
        l2=0,
    )
    save_model(Path("run/model.npz"), model)


def store_parts(frame, kind="csv"):
    Path("parts").mkdir()
    for k, rows in enumerate(CUTS):
        getattr(frame[rows], f"to_{kind}")(f"parts/{k}", index=False)


def values_of(frame):
    return np.column_stack([frame.x, frame.t == "a", frame.t == "b"]) @ COEF + INTERCEPT


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": 2**62 + np.arange(80),
            "x": rng.normal(size=80),
            "t": rng.choice(["a", "b", "new"], 80),
            "w": np.append(0, rng.choice([0, 0.5, 2], 79)),
            "y": rng.choice(["no", "yes"], 80),
        }
    )


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_parts_are_predicted_in_order_and_scored_together(cli, frame, monkeypatch, kind, out):
    monkeypatch.setattr(prediction_files, "_GROUP_BYTES", 100)
    monkeypatch.setattr(prediction_files, "_CELLS_AT_ONCE", 50)
    store_model()
    store_parts(frame, kind)
    options = "--carry", "id,t", "--probabilities", "--weights", "w", "--json"
    assert cli("predict", "run", "--data", "parts", "--out", out, *options) == 0
    table = pd.read_csv(out) if out.endswith("csv") else pd.read_parquet(out)
    assert list(table) == ["id", "t", "prediction", "probability no", "probability yes"]
    assert table.id.astype(int).tolist() == frame.id.tolist()
    assert table.t.tolist() == frame.t.tolist()
    shares = expit(values_of(frame))
    assert_allclose(table["probability yes"], shares, rtol=1e-12)
    assert_array_equal(table.prediction, np.where(shares > 0.5, "yes", "no"))
    assert json.loads(cli.out) == pytest.approx(
        {
            "samples": 80,
            "accuracy": metrics.accuracy_score(frame.y, table.prediction, sample_weight=frame.w),
            "log_loss": metrics.log_loss(frame.y, shares, sample_weight=frame.w),
        }
    )
    assert cli.err.count("unseen") == 1
    assert f"in {(frame.t == 'new').sum()} rows: 'new'" in cli.err


def test_r2_is_of_all_parts_even_far_from_zero(cli, frame):
    store_model("lasso", ())
    frame.x = 1e9 + np.arange(80.0)
    frame.y = values_of(frame) + np.sin(np.arange(80))
    store_parts(frame, "parquet")
    np.save("weights.npy", frame.w)
    assert cli("predict", "run", "--data", "parts", "--weights", "weights.npy", "--json") == 0
    expected = metrics.r2_score(frame.y, values_of(frame), sample_weight=frame.w)
    assert json.loads(cli.out)["r2"] == pytest.approx(expected, rel=1e-8)


def test_a_positive_label_is_told_from_its_look_alike_in_another_part(cli, frame):
    store_model(classes=(-1, 1), positive=["1"])
    frame.y = ["01"] * 30 + ["1", "other"] * 25
    store_parts(frame)
    assert cli("predict", "run", "--data", "parts", "--json") == 0
    assert json.loads(cli.out)["accuracy"] == np.mean((values_of(frame) > 0) == (frame.y == "1"))


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_a_dropped_row_keeps_its_place_and_its_id(cli, frame, out):
    store_model(missing="drop")
    frame.loc[[0, 40], "x"] = np.nan  # the first is all of its part
    store_parts(frame, "parquet")
    assert cli("predict", "run", "--data", "parts", "--out", out, "--carry", "id", "--values") == 0
    table = pd.read_csv(out) if out.endswith("csv") else pd.read_parquet(out)
    assert table.id.tolist() == frame.id.tolist()
    assert_array_equal(table.prediction.isna(), frame.x.isna())
    assert_allclose(table.value, values_of(frame))
    assert "dropped 2 rows" in cli.err


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_a_damaged_part_leaves_the_earlier_table(cli, frame, out):
    store_model()
    store_parts(frame)
    Path("parts/4").write_text("id,x,t,w,y\n1,oops,a,1,no\n")
    Path(out).write_text("earlier")
    with pytest.raises(InputError, match="parts/4, line 2, column 'x'"):
        cli("predict", "run", "--data", "parts", "--out", out)
    assert Path(out).read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == [out, "parts", "run"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--carry", "idd"], "did you mean 'id'"),
        (["--carry", "id,id"], "two columns 'id'"),
        (["--out", "parts/2"], "would overwrite parts/2"),
        (["--data", "X.npy", "--carry", "0"], "leave out --carry"),
    ],
)
def test_options_that_do_not_fit(cli, frame, options, words):
    store_model()
    store_parts(frame)
    np.save("X.npy", np.ones((2, 3)))
    with pytest.raises(InputError, match=words):
        cli("predict", "run", "--data", "parts", *options)


def test_a_table_written_among_the_parts_is_not_read(cli, frame):
    store_model()
    store_parts(frame)
    assert cli("predict", "run", "--data", "parts", "--out", "parts/9") == 0
    assert len(pd.read_csv("parts/9")) == 80


def test_a_list_in_toml_is_relative_to_it_and_is_stored(tmp_path):
    path = tmp_path / "a.toml"
    path.write_text('data = ["x,y.csv", "logs/*.gz", "$$5"]')
    config = load_config(path, {})
    assert config.read.data == [str(tmp_path / name) for name in ("x,y.csv", "logs/*.gz", "$5")]
    path.write_text(config.to_toml())
    assert load_config(path, {}).read.data == config.read.data
    path.write_text('data = "x,y.csv"')
    assert load_config(path, {}).read.data == str(tmp_path / "x,y.csv")


@pytest.mark.parametrize("workers", [0, 2])
def test_a_folder_gives_the_model_of_the_concatenated_file(cli, frame, workers):
    frame.loc[::7, "x"] = np.nan
    frame.to_csv("all.csv", index=False)
    store_parts(frame, "parquet")
    options = "--drop", "id", "--weights", "w", "--missing", "fill", "--l1", 0.01
    whole = cli.solve("all.csv", *options)
    parts = cli.solve("parts", *options, "--workers", workers)
    assert parts["feature_names"].tolist() == ["x", "t=a", "t=b", "t=new"]
    assert_allclose(parts["coef"], whole["coef"], atol=1e-6)
    assert cli.predict("parts")["prediction"] == cli.predict("all.csv")["prediction"]
