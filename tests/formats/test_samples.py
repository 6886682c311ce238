"""What earlier releases stored still opens, resumes and runs, and what later ones store is refused.

`samples/N/` is what `make_samples.py` wrote with the Nth release, and its
`expected.json` what that release predicted and finished with. A sample is never edited: a change
that fails a test here needs a new format version, a reader for the old one, and new samples.

These tests use the command, the estimators and the documented files alone.
"""

import csv
import json
import os
import pickle
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import degas_zmq
from tests.clusters.machines import PATH, mpi_environment
from tests.formats.make_samples import OWN_FOLDER, SCRIPTS_FOLDER
from tests.support import degas, duality_gap, objective, result_of

SAMPLES = sorted(Path(__file__).with_name("samples").iterdir())
EXPECTED = {path: json.loads((path / "expected.json").read_text()) for path in SAMPLES}
VERSIONED = ("model.npz", "checkpoint.npz", "result.json", "config.toml")
# Two runs that reach the default gap of 1e-6 agree this well on the samples' problems, whose null
# objectives are below 5 and whose coefficients move as the gap's square root.
SAME_OBJECTIVE = 5e-6
SAME_COEFFICIENT = 1e-2
ROUNDING = 1e-12
# Starts the tasks of a job step on this machine.
SRUN = """#!/bin/bash
while [[ $1 == --* ]]; do [[ $1 == --mpi=* ]] && mpi=${1#*=}; shift; done
[[ ${mpi:-none} == none ]] || exec mpiexec -n "$SLURM_NTASKS" "$@"
trap 'kill $(jobs -p)' TERM
for ((task = 0; task < SLURM_NTASKS; task++)); do SLURM_PROCID=$task "$@" & done
wait
"""


def each(kind, having=None):
    """Runs a test on every release's runs or estimators, or those with a value for `having`."""
    cases = [
        pytest.param(path, name, expected, id=f"{path.name}-{name}")
        for path in SAMPLES
        for name, expected in EXPECTED[path][kind].items()
        if having is None or expected.get(having)
    ]
    return pytest.mark.parametrize(("samples", "name", "expected"), cases, indirect=["samples"])


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def samples(request, tmp_path, monkeypatch):
    """A copy of one release's samples, as if written here. It is the working folder."""
    folder = shutil.copytree(request.param, tmp_path / "samples")
    real = {OWN_FOLDER: str(folder), SCRIPTS_FOLDER: sysconfig.get_path("scripts")}
    for pattern in "*.toml", "*.sh", "connect.json":
        for file in folder.rglob(pattern):
            for placeholder, name in real.items():
                file.write_text(file.read_text().replace(placeholder, name))
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def limited(tmp_path):
    """A run that an update limit ended, with its data beside it under a relative path."""
    return shutil.copytree(SAMPLES[0] / "runs/limited", tmp_path / "run")


def succeed(*arguments, status=0):
    done = degas(*arguments)
    assert done.returncode == status, done.stderr
    return done


def resume(run, *flags, status=0):
    succeed("solve", "--resume", "--out", run, "--workers", 0, *flags, status=status)
    return result_of(run)


def check_outcome(run, outcome):
    result = result_of(run)
    assert (result["status"], result["path_index"]) == ("converged", outcome["path_index"])
    assert result["l1"] == pytest.approx(outcome["l1"])
    assert result["objective"] == pytest.approx(outcome["objective"], abs=SAME_OBJECTIVE)
    assert result["cv_error"] == pytest.approx(outcome["cv_error"], abs=SAME_COEFFICIENT)
    with np.load(run / "model.npz") as model:
        np.testing.assert_allclose(model["coef"], outcome["coef"], atol=SAME_COEFFICIENT)


def check_shown(shown, stored):
    """All that was stored is shown. Later releases may add fields, also to each worker."""
    for worker, earlier in zip(shown.pop("workers"), stored.pop("workers"), strict=True):
        assert worker.items() >= earlier.items()
    assert shown.items() >= stored.items()


def check_same(found, stored):
    """Numbers, also those written as text, to rounding; all else exactly."""
    try:
        numbers = np.asarray(stored, float)
    except ValueError:
        assert np.asarray(found).tolist() == stored
    else:
        np.testing.assert_allclose(np.asarray(found, float), numbers, ROUNDING, ROUNDING)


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


def fold_errors(run):
    with np.load(run / "path.npz") as path:
        return path["fold_errors"]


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


def test_every_version_has_a_sample(limited, tmp_path):
    succeed("solve", limited / "config.toml", "--out", tmp_path / "new", status=3)
    for name in VERSIONED:
        stored = {version_of(path / "runs/single" / name) for path in SAMPLES}
        stored |= {version_of(path) for path in Path(__file__).parent.glob(f"checkpoint_*/{name}")}
        assert stored == set(range(1, version_of(tmp_path / "new" / name) + 1)), name


def test_an_old_checkpoint_refuses_other_data_and_leaves_its_folder_alone(limited):
    data = pd.read_csv(limited / "data.csv")
    numeric = data.select_dtypes("number").columns
    data.assign(**{name: data[name][::-1].to_numpy() for name in numeric}).to_csv(
        limited.parent / "other.csv", index=False
    )
    before = {name: (limited / name).read_bytes() for name in VERSIONED}
    flags = (
        "--data",
        limited.parent / "other.csv",
        "--target",
        "outcome",
        "--out",
        limited,
        "--workers",
        0,
    )
    done = succeed("solve", limited / "config.toml", "--resume", *flags, status=2)
    assert "different data" in done.stderr
    assert {name: (limited / name).read_bytes() for name in VERSIONED} == before


@each("runs", having="predictions")
def test_a_model_predicts_what_it_did(samples, name, expected):
    for prediction in expected["predictions"]:
        done = succeed("predict", f"runs/{name}", *prediction["flags"])
        header, *rows = csv.reader(done.stdout.splitlines())
        assert header == list(prediction["columns"])
        for found, stored in zip(np.transpose(rows), prediction["columns"].values(), strict=True):
            check_same(found, stored)


@each("runs")
def test_a_run_is_shown(samples, name, expected):
    run = samples / "runs" / name
    shown = json.loads(degas("status", run, "--json").stdout)
    if name == "killed":
        assert shown["status"] == "dead" and shown["updates"] > 0
    else:
        check_shown(shown, result_of(run))


@each("runs")
def test_a_run_resumes_to_the_same_optimum(samples, name, expected):
    run = samples / "runs" / name
    saved_updates = expected.get("saved_updates")
    if saved_updates is None:  # it has converged, so only a smaller tolerance leaves work to do
        before = result_of(run)
        assert resume(run) == before
        saved_updates = before["updates"]
    assert resume(run, "--tol", 1e-9)["resumed_at"] == saved_updates
    check_outcome(run, expected["outcome"])


@each("runs", having="saved_updates")
def test_an_unfinished_run_does_not_start_over(samples, name, expected):
    run, afresh = samples / "runs" / name, samples / "afresh"
    succeed("solve", run / "config.toml", "--out", afresh, "--workers", 0, "--task-seconds", 0)
    result = resume(run)
    assert result["resumed_at"] == expected["saved_updates"]
    assert result["updates"] - result["resumed_at"] < result_of(afresh)["updates"]
    check_outcome(afresh, expected["outcome"])


def test_a_cross_validation_keeps_its_finished_folds(samples):
    run = samples / "runs/half-cv"
    before = fold_errors(run)
    finished = np.isfinite(before)
    assert finished.any() and not finished.all()
    resume(run)
    assert np.isfinite(fold_errors(run)).all()
    assert fold_errors(run)[finished].tolist() == before[finished].tolist()
    np.testing.assert_allclose(fold_errors(run), fold_errors(samples / "runs/cv"), rtol=1e-2)


def test_a_model_is_a_warm_start(samples):
    flags = ["--warm-start", "runs/single", "--method", "bcd", "--out", "warm"]
    succeed("solve", "runs/single/config.toml", *flags)
    result = result_of(samples / "warm")
    assert result["updates"] == 0
    assert result["objective"] == pytest.approx(result_of(samples / "runs/single")["objective"])


def test_an_experiment_keeps_its_runs_and_reports_them_again(samples):
    folder = samples / "experiment"
    results = {file: file.read_bytes() for file in folder.glob("*/result.json")}
    summary = pd.read_csv(folder / "summary.csv").drop(columns="format")
    done = succeed("experiment", "grid.toml", "--out", folder)
    assert (done.stdout + done.stderr).count("(earlier)") == len(results) == 2
    assert all(file.read_bytes() == stored for file, stored in results.items())
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv")[summary.columns], summary)


def test_runs_are_compared_in_a_report(samples):
    names = ["single", "cv", "bcd", "operator"]
    succeed("report", *(f"runs/{name}" for name in names), "--out", "report")
    updates = [result_of(samples / "runs" / name)["updates"] for name in names]
    assert sorted(pd.read_csv("report/summary.csv")["updates"]) == sorted(updates)


@each("estimators")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_is_whole_and_fits_again(samples, name, expected):
    estimator = pickle.loads((samples / f"estimators/{name}.pickle").read_bytes())
    frame = pd.read_csv(expected["data"])
    X, y = frame.iloc[:, :-1], frame.iloc[:, -1]
    assert type(estimator) is getattr(degas_zmq, name.partition("-")[0])
    parameters = json.loads(json.dumps(estimator.get_params()))  # as stored: lists for tuples
    assert parameters.items() >= expected["parameters"].items()
    for attribute, stored in expected["attributes"].items():
        check_same(getattr(estimator, attribute), stored)
    for method, stored in expected["methods"].items():
        check_same(getattr(estimator, method)(X), stored)
    for again in clone(estimator), estimator:
        stored = expected["attributes"]["coef_"]
        np.testing.assert_allclose(again.fit(X, y).coef_, stored, atol=SAME_COEFFICIENT)


@pytest.mark.parametrize(("kind", "tasks", "runs"), [("zmq", 3, 1), ("mpi", 3, 1), ("grid", 2, 2)])
def test_a_job_script_runs(samples, kind, tasks, runs):
    (samples / "bin").mkdir()
    (samples / "bin/srun").write_text(SRUN)
    (samples / "bin/srun").chmod(0o755)
    (samples / "bin/scontrol").symlink_to("/bin/true")  # the real one would look for a controller
    array = {f"SLURM_ARRAY_TASK_{key}": "1" for key in ("ID", "MIN", "STEP", "COUNT")}
    environment = {
        **(mpi_environment() if kind == "mpi" else os.environ),
        **(array | {"SLURM_ARRAY_JOB_ID": "1"} if kind == "grid" else {}),
        "PATH": os.pathsep.join([str(samples / "bin"), PATH]),
        "SLURM_JOB_ID": "1",
        "SLURM_NTASKS": str(tasks),
    }
    # A script hands its arguments from the third on to the master.
    loopback = [] if kind == "mpi" else ["-", "-", "--bind", "127.0.0.1"]
    command = ["bash", f"jobs/{kind}.sh", *loopback]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stderr

    frame = pd.read_csv("data/values.csv")
    X, y = frame.iloc[:, :-1].to_numpy(), frame["y"].to_numpy()
    folders = [file.parent for file in (samples / f"job-{kind}").rglob("result.json")]
    assert len(folders) == runs
    for run in folders:
        assert len(result_of(run)["workers"]) == tasks - 1
        tol = 1e-3 if kind == "grid" else 1e-6
        assert duality_gap("lasso", X, y, *coefficients(run), 0.05) <= 1.001 * tol


def test_the_model_predicts(limited):
    done = degas("predict", limited, "--data", limited / "data.csv")
    (X, _), (w, b) = table(limited), coefficients(limited)
    predicted = [line.split(",")[0] for line in done.stdout.splitlines()[1:]]
    assert predicted == np.where(X @ w + b > 0, "yes", "no").tolist()
    assert len(set(predicted)) == 2


def test_the_result_is_shown(limited):
    shown = json.loads(degas("status", limited, "--json").stdout)
    check_shown(shown, result_of(limited))
    value = objective("logistic", *table(limited), *coefficients(limited), shown["l1"])
    assert (shown["status"], shown["objective"]) == ("limit", pytest.approx(value))


def test_the_checkpoint_resumes_under_its_configuration(limited):
    before = result_of(limited)
    done = degas("solve", "--resume", "--out", limited, "--workers", 0)
    assert done.returncode == 0, done.stderr
    assert result_of(limited)["resumed_at"] == before["updates"] > 0
    assert (
        duality_gap("logistic", *table(limited), *coefficients(limited), before["l1"]) <= 1.001e-6
    )


def test_the_configuration_runs_again(limited, tmp_path):
    assert degas("solve", limited / "config.toml", "--out", tmp_path / "again").returncode == 3
    again, before = result_of(tmp_path / "again"), result_of(limited)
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
def test_a_file_from_a_newer_release_says_to_upgrade(limited, name, command):
    version_of(limited / name, new=99)
    newer = (limited / name).read_bytes()
    done = degas(*command, cwd=limited)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"{name} has format 99, from a newer degas-zmq" in done.stderr
    assert (limited / name).read_bytes() == newer
