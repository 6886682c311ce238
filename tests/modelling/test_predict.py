"""From a training file to predictions: labels, file forms, scores and damaged models."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file, load_iris

from degas_zmq import InputError
from tests.support import degas, make_problem, sklearn_optimum


def numbers(cells):
    return np.array(cells, float)


def score(cli, data, *options):
    cli("predict", "run", "--data", data, "--json", *options)
    return json.loads(cli.out)


@pytest.mark.parametrize("pair", [(-1, 1), (0, 1), (1, 2), ("no", "yes"), ("false", "true")])
@pytest.mark.parametrize("problem", [[], ["--problem", "logistic"]])
def test_any_two_labels_give_one_model_and_come_back(cli, table, pair, problem):
    X, y = make_problem("logistic", 80, 4)
    model = cli.solve(table(X, y=np.array(pair)[(y > 0) * 1]), "--l1", 0.02, *problem)
    w, b, _ = sklearn_optimum("logistic", X, y, 0.02)
    np.testing.assert_allclose(model["coef"], w, atol=1e-6)
    columns = cli.predict("data.csv", "--probabilities", "--values")
    assert columns["prediction"] == [str(pair[int(u > 0)]) for u in X @ w + b]
    np.testing.assert_allclose(numbers(columns["value"]), X @ w + b, atol=1e-5)
    for label, sign in zip(pair, (-1, 1), strict=True):
        expected = expit(sign * (X @ w + b))
        np.testing.assert_allclose(numbers(columns[f"probability {label}"]), expected, atol=1e-5)
    assert score(cli, "data.csv")["accuracy"] == np.mean((X @ w + b) * y > 0)


def test_one_class_is_an_error(cli, table):
    with pytest.raises(InputError, match="one class, 1;"):
        cli.solve(table(np.eye(3), y=[1, 1, 1]), "--problem", "logistic")


def test_libsvm_files_keep_the_training_base_and_width(cli):
    Path("train").write_text("1 0:1 1:2\n2 1:1 2:3\n4 0:2 2:1\n3 0:1 1:1 2:1\n0 2:5\n")
    model = cli.solve("train", "--l1", 0.01)
    w, b = model["coef"], float(model["intercept"])
    assert w.all() and model["feature_names"].tolist() == ["x0", "x1", "x2"]
    Path("narrow").write_text("0 1:1\n0\n")
    assert numbers(cli.predict("narrow")["prediction"]) == pytest.approx([w[1] + b, b])
    Path("wide").write_text("0 1:1 2:2 7:9\n")
    assert numbers(cli.predict("wide")["prediction"]) == pytest.approx([w[1] + 2 * w[2] + b])
    assert "1 feature unseen" in cli.err


def test_dense_data_of_another_width_is_an_error(cli):
    X, y = make_problem("lasso", 30, 4)
    np.savez("train", X=X, y=y)
    np.save("test", X[:, :3])
    cli.solve("train.npz")
    with pytest.raises(InputError, match="3 columns and the model was trained on 4"):
        cli.predict("test.npy")


def test_a_repeated_index_is_one_line_and_status_2(tmp_path):
    (tmp_path / "train").write_text("1 1:1 2:1\n-1 2:1 2:3\n")
    run = degas("solve", "--data", "train", cwd=tmp_path)
    assert run.returncode == 2 and "line 2" in run.stderr and run.stderr.count("\n") == 1


def test_an_untidy_table_from_training_to_prediction(cli):
    rows = ["0, 1.5 , red ,3", "1, 2.5 ,blue, 7", "2, NA,red,1", "3,4, blue ,10", "4,3,red,6"]
    Path("data.csv").write_text("\n".join([",size, colour ,y", *rows]))
    with pytest.raises(InputError, match=r"line 4, column 'size'.*--missing"):
        cli.solve("data.csv")
    model = cli.solve("data.csv", "--missing", "drop", "--l1", 1e-9)
    assert model["feature_names"].tolist() == ["size", "colour=blue", "colour=red"]
    Path("new.csv").write_text("colour;note;size\nblue;x;1,5\nred;y;NA\nred;z;10,25\n")
    first, dropped, last = cli.predict("new.csv")["prediction"]
    assert dropped == "" and numbers([first, last]) == pytest.approx([5, 20.5], abs=1e-5)
    assert "samples 2" in cli.err and "error" not in cli.err


def test_an_all_numeric_header(cli):
    Path("data.csv").write_text("0,1,2\n1.5,2,3.5\n2.5,1,3.5\n4,5,9\n1,7,8\n")
    with pytest.raises(InputError, match=r"line 1.*--header yes"):
        cli.solve("data.csv", "--target", 2)
    model = cli.solve("data.csv", "--target", 2, "--l1", 1e-9, "--header", "yes")
    assert model["coef"] == pytest.approx([1, 1])
    assert numbers(cli.predict("data.csv")["prediction"]) == pytest.approx([3.5, 3.5, 9, 8])


def test_weighted_scores_of_values(cli, table):
    X, y = make_problem("lasso", 50, 3)
    weights = np.arange(50) % 4
    cli.solve(table(X, y=y, n=weights), "--weights", "n")
    guess = numbers(cli.predict("data.csv")["prediction"])
    assert score(cli, "data.csv", "--weights", "n") == pytest.approx(
        {
            "samples": 50,
            "mean_squared_error": metrics.mean_squared_error(y, guess, sample_weight=weights),
            "r2": metrics.r2_score(y, guess, sample_weight=weights),
        }
    )
    with pytest.raises(InputError, match="no probabilities"):
        cli.predict("data.csv", "--probabilities")


def test_three_classes(cli, table):
    X, codes = load_iris(return_X_y=True)
    y = np.array(["ant", "bee", "cow"])[codes]
    model = cli.solve(table(X, y=y), "--l1", 0.01, "--l2", 0.1)
    for k, w in enumerate(model["coef"]):
        expected = sklearn_optimum(
            "logistic", X - X.mean(axis=0), 2.0 * (codes == k) - 1, 0.01, 0.1
        )
        np.testing.assert_allclose(w, expected[0], atol=1e-5)
    columns = cli.predict("data.csv", "--probabilities")
    shares = np.column_stack([numbers(columns[f"probability {c}"]) for c in np.unique(y)])
    assert columns["prediction"] == np.unique(y)[shares.argmax(axis=1)].tolist()
    accuracy = metrics.accuracy_score(y, columns["prediction"])
    expected = {"samples": 150, "accuracy": accuracy, "log_loss": metrics.log_loss(y, shares)}
    assert score(cli, "data.csv") == pytest.approx(expected)
    assert score(cli, table(X[:2], y=["ant", "elk"])) == {"samples": 2, "accuracy": 0.5}
    assert "'elk'" in cli.err


@pytest.mark.parametrize("problem", ["lasso", "logistic"])
def test_positive_labels_are_scored_as_in_training(cli, problem):
    X, y = load_iris(return_X_y=True)
    dump_svmlight_file(X, y, "iris")
    cli.solve("iris", "--positive", "1,2", "--problem", problem)
    assert cli.predict("iris")["prediction"] == ["-1"] * 50 + ["1"] * 100
    assert "1 stands for 1, 2" in cli.err and "accuracy 1" in cli.err


def test_pixels_are_scaled_as_in_training(cli):
    pixels = np.random.default_rng(0).integers(0, 256, (40, 2, 2), np.uint8)
    Path("images").write_bytes(
        b"\0\0\x08\x03" + np.array(pixels.shape, ">i4").tobytes() + pixels.tobytes()
    )
    np.save("y", y := pixels[:, 0, 1] / 255)
    model = cli.solve("images", "--labels", "y.npy", "--l1", 1e-10)
    assert model["coef"] == pytest.approx([0, 1, 0, 0], abs=1e-6)
    assert numbers(cli.predict("images")["prediction"]) == pytest.approx(y, abs=1e-6)


def test_text_that_looks_like_a_formula_stays_text(cli, table):
    cli.solve(table(np.empty((4, 0)), **{"@x": [0, 1, 2, 3]}, y=["=A1", "=A1", "ok", "ok"]))
    assert cli.predict("data.csv")["prediction"] == ["'=A1", "'=A1", "ok", "ok"]
    assert "\n'@x," in Path("run/coefficients.csv").read_text()


@pytest.fixture
def fitted(cli, table):
    X, y = make_problem("lasso", 30, 3)
    return cli.solve(table(X, y=y))


def test_the_model_file_is_enough_and_out_takes_the_table(cli, fitted):
    cli.predict("data.csv")
    printed = cli.out
    shutil.move("run/model.npz", "kept.npz")
    assert cli("predict", "kept.npz", "--data", "data.csv", "--out", "guess.csv") == 0
    assert (cli.out, Path("guess.csv").read_text()) == ("", printed)


@pytest.mark.parametrize("out", ["data.csv", "run/model.npz", "absent/guess.csv"])
def test_a_bad_out_loses_nothing(cli, fitted, out):
    with pytest.raises(InputError, match="give another"):
        cli.predict("data.csv", "--out", out)
    assert len(cli.predict("data.csv")["prediction"]) == 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "upgrade"),
        ({"format": "one"}, "no valid format"),
        ({"problem": "operator"}, "operator"),
        ({"problem": "logistic"}, "not a complete model"),
        ({"problem": "quantile"}, "the loss 'quantile', which this release lacks"),
        ({"coef": np.zeros(2)}, "not a complete model"),
        ({"intercept": np.nan}, "not a complete model"),
        ({"schema": "{"}, "not a complete model"),
        ({"classes": np.array([None])}, "damaged"),
    ],
)
def test_a_model_that_cannot_be_trusted_is_refused(cli, fitted, change, message):
    np.savez("run/model.npz", **fitted | change)
    with pytest.raises(InputError, match=message):
        cli.predict("data.csv")


def test_an_unconverged_run_predicts_with_a_warning(cli, table):
    X, y = make_problem("logistic", 60, 5)
    cli.solve(table(X, y=y), "--method", "rows", "--max-updates", 1, status=3)
    assert len(cli.predict("data.csv")["prediction"]) == 60 and "has not converged" in cli.err
