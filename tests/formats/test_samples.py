"""Files that earlier releases wrote still open, and those of later ones are refused.

`samples/N/` is a run in format N, stopped early, with its data. A sample is never edited: a change
that fails a test here needs a new format version, a reader for the old one, and a new sample.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from degas_zmq.runs import checkpoint, config, model, result
from tests.support import degas, duality_gap, objective, result_of

SAMPLES = sorted(Path(__file__).with_name("samples").iterdir())
NEWEST = {
    "model.npz": model.FORMAT,
    "checkpoint.npz": checkpoint.FORMAT,
    "result.json": result.FORMAT,
    "config.toml": config.FORMAT,
}


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def run(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "run")


def table(run):
    """The samples' features and ±1 labels, encoded by the model's own feature names."""
    rows = list(csv.DictReader((run / "data.csv").read_text().splitlines()))
    with np.load(run / "model.npz") as stored:
        names = [name.partition("=") for name in stored["feature_names"].tolist()]
    X = [[row[key] == level if level else row[key] for key, _, level in names] for row in rows]
    y = [1.0 if row["outcome"] == "yes" else -1.0 for row in rows]
    return np.array([[float(cell) for cell in row] for row in X]), np.array(y)


def coefficients(run):
    with np.load(run / "model.npz") as stored:
        return stored["coef"], stored["intercept"]


def version_of(path, new=None):
    """The file's format version, which is replaced by `new` if that is given."""
    if path.suffix == ".npz":
        with np.load(path) as stored:
            arrays = dict(stored)
        if new:
            np.savez(path, **arrays | {"format": new})
        return int(arrays["format"])
    text = path.read_text()
    old = json.loads(text)["format"] if path.suffix == ".json" else int(text.split()[2])
    if new:
        path.write_text(text.replace(f" {old}", f" {new}", 1))
    return old


@pytest.mark.parametrize("name", NEWEST)
def test_every_version_has_a_sample(name):
    assert {version_of(run / name) for run in SAMPLES} == set(range(1, NEWEST[name] + 1))


def test_the_model_predicts(run):
    done = degas("predict", run, "--data", run / "data.csv")
    (X, _), (w, b) = table(run), coefficients(run)
    predicted = [line.split(",")[0] for line in done.stdout.splitlines()[1:]]
    assert predicted == np.where(X @ w + b > 0, "yes", "no").tolist()
    assert len(set(predicted)) == 2


def test_the_result_is_shown(run):
    shown = json.loads(degas("status", run, "--json").stdout)
    assert shown.items() >= result_of(run).items()
    value = objective("logistic", *table(run), *coefficients(run), shown["l1"])
    assert (shown["status"], shown["objective"]) == ("limit", pytest.approx(value))


def test_the_checkpoint_resumes_under_its_configuration(run):
    before = result_of(run)
    done = degas("solve", "--resume", "--out", run, "--workers", 0)
    assert done.returncode == 0, done.stderr
    assert result_of(run)["resumed_at"] == before["updates"] > 0
    assert duality_gap("logistic", *table(run), *coefficients(run), before["l1"]) <= 1.001e-6


def test_the_configuration_runs_again(run, tmp_path):
    assert degas("solve", run / "config.toml", "--out", tmp_path / "again").returncode == 3
    again, before = result_of(tmp_path / "again"), result_of(run)
    assert all(again[key] == before[key] for key in ("problem", "method", "l1", "updates"))


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("model.npz", ["predict", ".", "--data", "data.csv"]),
        ("checkpoint.npz", ["solve", "--resume", "--out", ".", "--workers", 0]),
        ("result.json", ["status", "."]),
        ("config.toml", ["solve", "config.toml"]),
    ],
)
def test_a_file_from_a_newer_release_says_to_upgrade(run, name, command):
    version_of(run / name, new=99)
    newer = (run / name).read_bytes()
    done = degas(*command, cwd=run)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"{name} has format 99, from a newer degas-zmq" in done.stderr
    assert (run / name).read_bytes() == newer
