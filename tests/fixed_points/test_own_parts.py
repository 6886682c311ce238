"""A user's stopping test, update rule, sampling and parameters."""

import json
import math
import pickle
import time
from collections import Counter

import numpy as np
import pytest

import degas_zmq as dz
from degas_zmq.option_types import KeywordsSyntax
from degas_zmq.runs.config import load_config
from tests.fixed_points.problems import BLOCKS, Damped, Reversal, Sites, named
from tests.fixed_points.runs import operator, table, updates_of, x_of
from tests.support import degas, result_of


class Judged(Reversal, dz.Certified):
    def __init__(self, judge, measure=lambda i: 1.0):
        super().__init__(size=16)
        self.own_judge, self.own_measure = judge, measure

    def measure(self, i, x):
        return self.own_measure(i)

    def judge(self, x, total):
        return self.own_judge(x, total)


def test_the_figures_reach_the_callback_the_result_and_the_files(tmp_path):
    problem, seen = Sites(size=800), []
    result = dz.solve(problem, workers=2, tol=1e-8, callback=seen.append, out=tmp_path)
    assert np.abs(result.x - problem.exact()).max() <= result.residual <= 1e-8
    figures = {"gap": result.residual, "objective": result.x.sum(), "largest": result.x.max()}
    assert result.figures == seen[-1].figures == result_of(tmp_path)["figures"] == figures
    assert result.criterion == "gap"
    trace = table(tmp_path / "trace.csv")
    assert [float(row["largest"]) for row in trace] == [progress.x.max() for progress in seen]
    assert [int(row["updates"]) for row in trace] == [progress.updates for progress in seen]
    assert "largest" in degas("status", tmp_path).stdout


def test_the_figures_outlast_a_checkpoint(tmp_path):
    options = {"workers": 0, "out": tmp_path, "resume": True}
    dz.solve(Sites(size=800), max_updates=50, **options)
    before = table(tmp_path / "trace.csv")
    dz.solve(Sites(size=800), **options)
    after = table(tmp_path / "trace.csv")
    assert len(before) < len(after) and after[: len(before)] == before


def test_methods_of_those_names_in_a_plain_operator_change_nothing():
    class Namesake(Reversal):
        load = measure = judge = None

    problem = Namesake(size=16)
    result = dz.solve(problem, workers=0)
    problem.check(result.x)
    assert (result.criterion, result.figures) == ("residual", {})


def test_a_gap_may_be_infinite_at_first_and_of_any_scale():
    exact = Reversal(size=16).exact()

    def judge(x, total):
        error = np.abs(x - exact).max()
        return {"gap": 1e20 * error if error < 0.1 else total}

    result = dz.solve(Judged(judge, lambda i: math.inf), workers=0, tol=1e14)
    assert result.status == "converged" and np.abs(result.x - exact).max() <= 1e-6


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (Judged(lambda x, total: 0.1), 'return a dict with the key "gap"'),
        (Judged(lambda x, total: {"gap": math.nan}), "NaN for the gap"),
        (Judged(lambda x, total: {"gap": 1, "note": "good"}), "'good' for 'note'"),
        (Judged(lambda x, total: {"gap": 1, "updates": 1}), "named a figure 'updates'"),
        (Judged(None, lambda i: np.ones(1 + i)), r"shape \(2,\) for block 1"),
        (Judged(None, lambda i: math.nan if i == 3 else 1), "NaN for block 3"),
        (Judged(None, lambda i: None), "object values for block 0"),
    ],
)
def test_a_test_that_breaks_its_promises_is_named(problem, cause):
    with pytest.raises(dz.RunError, match=cause):
        dz.solve(problem, workers=0)


@pytest.mark.parametrize(
    ("method", "place"),
    [("load", "block 5"), ("measure", "block 5"), ("judge", "judge"), ("update", "for block")],
)
def test_an_error_stops_the_run_with_its_traceback_and_it_resumes(
    method, place, tmp_path, monkeypatch
):
    flags = [*operator("Sites", size=800), "--algorithm", named("Damped"), "--workers", 2]
    flags += ["--out", tmp_path, "--resume"]
    if method == "load":
        assert degas("solve", *flags, "--max-updates", 20).returncode == 3
    with monkeypatch.context() as failing:
        failing.setenv("FAILING", method)
        done = degas("solve", *flags, fresh=True)
    assert done.returncode == 1
    assert all(text in done.stderr for text in (place, f"no {method} today", "problems.py"))
    assert degas("solve", *flags).returncode == 0
    assert result_of(tmp_path)["resumed_at"] > 0
    Sites(size=800).check(x_of(tmp_path))


def test_a_rule_gets_the_blocks_and_the_delay_and_decides_the_iterate(tmp_path):
    problem = Reversal()
    result = dz.solve(problem, algorithm=Damped(), workers=3, max_updates=80, out=tmp_path)
    iterates = [problem.x0]
    for i, delay in updates_of(tmp_path):
        x, read, block = iterates[-1].copy(), iterates[-1 - delay], problem.blocks[i]
        x[block] += (problem.block(i, read) - read[block]) / (1 + delay / 4)
        iterates.append(x)
    assert np.array_equal(result.x, iterates[-1]) and result.max_delay > 0


@pytest.mark.parametrize(
    ("new", "cause"), [(None, "object values"), ([1.0], "shape"), ([math.inf] * 2, "infinity")]
)
def test_a_rule_that_gives_no_block_is_named(new, cause):
    class Broken(dz.Rule):
        def update(self, current, stale, computed, delay):
            return new

    with pytest.raises(dz.RunError, match=rf"for block \d, Broken.update returned .*{cause}"):
        dz.solve(Reversal(size=16), algorithm=Broken(), workers=0)


def test_simulate_takes_a_rule_turns_and_a_window():
    flags = ["--modulus", 0.5, "--blocks", 2, "--updates", 4, "--runs", 3, "--json"]
    flags += ["--window", 3, "--sampling", "turns", "--algorithm", named("Damped")]
    iterates = [np.ones(2)]
    for k in range(4):
        x, delay = iterates[-1].copy(), min(k, 2)
        x[k % 2] -= iterates[-1 - delay][k % 2] / 2 / (1 + delay / 4)
        iterates.append(x)
    found = json.loads(degas("simulate", *flags).stdout)["squared_distance"]
    assert found == pytest.approx([x @ x / 2 for x in iterates])


def test_blocks_go_in_turn_or_by_their_weights(tmp_path):
    options = {"workers": 0, "tol": 0, "max_updates": 2_000, "out": tmp_path, "overwrite": True}
    problem = Reversal(size=16, factor=0.9999)
    dz.solve(problem, sampling="turns", **options)
    assert [i for i, _ in updates_of(tmp_path)] == list(range(BLOCKS)) * 250
    dz.solve(problem, sampling=np.array([13] + [1] * 7), **options)
    counts = Counter(i for i, _ in updates_of(tmp_path))
    assert counts[0] == pytest.approx(1_300, abs=4 * 21.4) and len(counts) == BLOCKS


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sampling": [1, 2]}, "one for each of 8 blocks"),
        ({"sampling": [0] * 8}, "a positive weight"),
        ({"sampling": [math.inf] * 8}, "finite"),
        ({"sampling": "cyclic"}, "uniform, turns|turns, uniform"),
        ({"window": 0}, "window is 0"),
        ({"window": 2, "algorithm": "sync"}, "sync has no delays"),
        ({"algorithm": Damped}, "give an instance"),
        ({"algorithm": "json:dumps"}, "cannot load --algorithm"),
        ({"algorithm": named("Mean")}, "gives a Mean"),
        ({"resume": True}, "give out="),
        ({"out": 3}, "the path of a folder"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(dz.InputError, match=cause):
        dz.solve(Reversal(size=16), workers=0, **options)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("3", 3), ("-1e-3", -1e-3), (".5", 0.5), ("inf", math.inf), ("true", True)],
        *[("False", False), ("a/b.csv", "a/b.csv"), ('"3"', "3"), ("", ""), ("007", "007")],
        *[("x=y", "x=y"), ("1,2", "1,2"), ("1 # 2", "1 # 2"), ("2024-01-31", "2024-01-31")],
        ('[1, [2.5], "a"]', [1, [2.5], "a"]),
    ],
)
def test_a_parameter_keeps_its_type_through_a_stored_configuration(text, value, tmp_path):
    params = KeywordsSyntax().from_flags([f"p={text}"])
    config = load_config(None, {"operator": "a:b", "params": params})
    (tmp_path / "config.toml").write_text(config.to_toml())
    stored = load_config(tmp_path / "config.toml", {}).model.params["p"]
    assert stored == value and type(stored) is type(value)


def test_a_flag_overrides_one_parameter_of_a_file(tmp_path):
    config = tmp_path / "problem.toml"
    config.write_text(f'operator = "{named("Reversal")}"\n[params]\nsize = 16\nfactor = 0.9\n')
    flags = ["--param", "factor=0.5", "--workers", 2, "--out", tmp_path / "run"]
    assert degas("solve", config, *flags).returncode == 0
    Reversal(size=16, factor=0.5).check(x_of(tmp_path / "run"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([*operator("Reversal"), "--param", "size"], "give NAME=VALUE"),
        (operator("Reversal", colour=1), "unexpected keyword argument 'colour'"),
        (operator("Reversal", size="[1,"), "which is no list"),
        (["--data", "builtin:diabetes", "--param", "a=1"], "give --operator"),
        (["--data", "builtin:diabetes", "--window", 3], "give --method bcd"),
        (["--data", "builtin:diabetes", "--algorithm", "arok"], "choose from degas"),
    ],
)
def test_bad_flags_are_refused(flags, cause, tmp_path):
    done = degas("solve", *flags, "--workers", 0, "--out", tmp_path / "run")
    assert done.returncode == 2 and cause in done.stderr


def test_updates_go_on_during_a_callbacks_first_call_and_its_x_is_the_result(tmp_path):
    def stop_once_updates_were_made(progress):
        deadline = time.monotonic() + 60
        while sum(map(len, (log.read_text().split() for log in tmp_path.iterdir()))) < 4 * BLOCKS:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        return True

    problem = Reversal(size=16, log=tmp_path)
    result = dz.solve(problem, workers=2, callback=stop_once_updates_were_made)
    assert (result.status, result.measured_at) == ("interrupted", 0)
    assert result.updates >= 2 * BLOCKS and not result.x.any()


def test_a_run_without_a_callback_measures_seldom_and_stops_in_time(tmp_path):
    problem = Reversal(size=16, factor=0.95)
    result = dz.solve(problem, workers=0, out=tmp_path)
    assert len(table(tmp_path / "trace.csv")) <= 0.05 * result.updates / BLOCKS
    x, start = problem.x0.copy(), np.linalg.norm(problem.b)
    for needed, (i, _) in enumerate(updates_of(tmp_path), 1):
        x[problem.blocks[i]] = problem.block(i, x)
        ends_an_epoch = needed % BLOCKS == 0  # where a loop would test
        if ends_an_epoch and np.linalg.norm(0.95 * x[::-1] + problem.b - x) <= 1e-6 * start:
            break
    assert result.updates <= 1.1 * needed


def test_a_pickled_result_of_an_earlier_release_opens():
    result = dz.solve(Reversal(size=16), workers=0)
    del vars(result)["figures"], vars(result)["measured_at"]
    opened = pickle.loads(pickle.dumps(result))
    assert (opened.figures, opened.measured_at, opened.criterion) == ({}, None, "residual")
