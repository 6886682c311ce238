"""Flags as people type them, and what the commands say back."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from degas_zmq import InputError, RunError
from degas_zmq.cli import main
from degas_zmq.runs.config import load_config, read_toml
from degas_zmq.runs.takeover import Takeover
from tests.support import make_problem


@pytest.fixture
def data(table):
    X, y = make_problem("logistic", 60, 4)
    return table(X, y=y)


def test_repeated_list_flags_accumulate(cli, data):
    repeated = ["--drop", "a", "--drop", "b", "--class-weight", "1=2", "--class-weight", "-1=3"]
    model = cli.solve(data, *repeated, "--penalty-factors", "c=2", "--penalty-factors", "d=3")
    stored = read_toml(Path("run/config.toml"))[0]
    assert model["feature_names"].tolist() == ["c", "d"]
    assert (stored["class_weight"], stored["penalty_factors"]) == (["1=2", "-1=3"], "c=2,d=3")


def test_a_repeated_source_is_not_passed_over_in_silence(cli, data):
    cli.solve("other.csv", "--data", data)
    assert f"warning: only the last --data, {data}, is read" in cli.err


def test_an_overwrite_that_stops_while_reading_offers_no_resumption(cli, data, monkeypatch):
    """--resume would go on with the earlier run, which the folder still holds."""
    cli.solve(data)
    before = Path("run/model.npz").read_bytes()
    Path("parts").mkdir()
    for name in "ab":
        Path("parts", name).write_text("x,y\n1,2\n2,5\n3,4\n")
    monkeypatch.setattr(
        Takeover, "complete_if_empty", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    assert cli("master", "--data", "parts", "--out", "run", "--overwrite") == 130
    assert "run (still holds the earlier run)" in cli.out
    assert Path("run/model.npz").read_bytes() == before


@pytest.mark.parametrize("source", ["data.csv", "parts"])
def test_a_master_that_never_had_a_worker_offers_no_resumption(cli, data, source):
    cli.solve(data)
    Path("parts").mkdir()
    for name in "ab":
        Path("parts", name).write_text("x,y\n1,2\n2,5\n3,4\n")
    options = "--data", source, "--out", "run", "--overwrite", "--wait-seconds", 0.05
    if source == "parts":  # nobody has read them, so the folder is still the earlier run's
        with pytest.raises(RunError, match=r"no worker for 0.05 s; run again, and start one$"):
            cli("master", *options)
    else:
        assert cli("master", *options) == 1
        assert cli.err.endswith("no worker for 0.05 s; run again, and start one\n")


def test_a_flag_turns_off_what_the_file_turns_on(cli, data):
    Path("a.toml").write_text("standardize = true\nintercept = false\nheader = true\n")
    cli.solve(data, "a.toml", "--no-standardize", "--intercept")
    stored = read_toml(Path("run/config.toml"))[0]
    assert [stored[k] for k in ("standardize", "no_intercept", "header")] == [False, False, "yes"]
    Path("b.toml").write_text('data = "data.csv"\nout = "run"\nresume = true\n')
    assert load_config(Path("b.toml"), {"overwrite": False}).run.resume


def test_l2_alone_is_noted_to_keep_the_default_l1(cli, data):
    cli.solve(data, "--l2", 0.1)
    assert "--l1 0 gives ridge" in cli.err and "suggest a logistic model" in cli.err
    cli.solve(data, "--l2", 0.1, "--l1", 0)
    assert "ridge" not in cli.err


def test_only_a_model_of_libsvm_text_takes_another_width(cli, data):
    cli.solve(data)
    for line in "1 1:1 2:1\n", "1 1:1 9:1\n":
        Path("other").write_text(line)
        with pytest.raises(InputError, match="trained on 4"):
            cli.predict("other")
    Path("same").write_text("1 1:1 4:0\n")
    assert len(cli.predict("same")["prediction"]) == 1


def test_the_summary_of_a_path_agrees_with_its_files(cli, data):
    cli.solve(data, "--path", 4, "--path-ratio", 0.1, "--cv", 2)
    assert f"index {cli.result['path_index']} (of 0 to 3), cross-validated log loss" in cli.out
    assert "tasks" in cli.out and "updates    0" not in cli.out
    cli("status", "run")
    assert "ended" in cli.out and "live" not in cli.out and "updates/s" not in cli.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--l1", 0.1], "l1 (was --l1-frac 0.01, now --l1 0.1)"),
        (["--no-intercept"], "intercept (was --intercept, now --no-intercept)"),
        (["--penalty-factors", "a=2"], "penalty factors;"),
    ],
)
def test_a_refused_resumption_speaks_of_flags(cli, data, flags, message):
    cli.solve(data)
    with pytest.raises(InputError) as refusal:
        cli.solve(data, "--resume", *flags)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("solve --resume first", "give --resume --out first"),
        ("solve --resume", "give --out RUN"),
        ("solve --alpha 1", "--l1"),
        ("solve --lambda=1", "--l1"),
        ("solve alpha.toml", "'l1'"),
        ("solve --problem elastic-net", "--l2"),
        ("solve ridge.toml", "--l1 0 for ridge"),
        ("predict first new.csv", "give --data new.csv"),
        ("predict first --data a.csv b.csv", "a glob in quotes"),
        ("solve --data a.csv b.csv", "a glob in quotes"),
        ("solve --data a.gz b.gz", "a glob in quotes"),
        ("solve --data a.csv b.csv c.csv", "a glob in quotes"),
    ],
)
def test_a_likely_mistake_gets_its_remedy(cli, capsys, monkeypatch, line, hint):
    Path("first").mkdir()
    Path("b.csv").write_text("x,y\n")
    Path("b.gz").write_bytes(b"\x1f\x8b")
    Path("alpha.toml").write_text("alpha = 1\n")
    Path("ridge.toml").write_text('problem = "ridge"\n')
    monkeypatch.setattr(sys, "argv", ["degas-zmq", *line.split()])
    for name in "set_threads", "gc.set_threshold", "gc.freeze":  # they would outlast the test
        monkeypatch.setattr(f"degas_zmq.cli.{name}", lambda *arguments: None)
    with pytest.raises(SystemExit, match="2"):
        main()
    (error,) = capsys.readouterr().err.splitlines()
    assert hint in error


@pytest.mark.parametrize("flags", [[], ["--overwrite"], ["--resume"]])
@pytest.mark.parametrize(
    "name", ["config.toml", "coefficients.csv", "result.json", "model.npz", "cv.svg"]
)
def test_a_file_of_the_user_is_never_replaced(cli, data, name, flags):
    Path(name).write_text('format = 1\ndata = "data.csv"\n')
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(InputError, match=f"{name} is a file of yours"):
        cli("solve", "--data", data, "--workers", 0, "--out", ".", *flags)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_nor_is_one_beside_a_run_or_a_report(cli, data):
    cli.solve(data)
    for name in "path.csv", "summary.csv":
        Path("run", name).write_text("mine\n")
    with pytest.raises(InputError, match=r"path\.csv is a file of yours"):
        cli.solve(data)
    with pytest.raises(InputError, match=r"summary\.csv is a file of yours"):
        cli("report", "run")


def test_a_run_s_own_files_are_replaced(cli, data, table):
    separable = table(np.array([[0.0], [1.0], [2.0], [3.0]]), "apart.csv", y=[0, 0, 1, 1])
    assert cli("solve", "--data", separable, "--l1", 0, "--workers", 0, "--out", "run") == 2
    config = Path("run/config.toml")
    config.write_text("# edited\n" + config.read_text().replace("l1 = 0.0", "l1 = 1e-2"))
    for flags in [], ["--resume"], ["--overwrite"]:
        assert cli("solve", config, "--out", "run", *flags) == 0
