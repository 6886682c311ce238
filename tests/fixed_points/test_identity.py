"""The run folder from Python, and how a run knows its operator."""

import asyncio
import os
import signal
import threading
import tomllib

import numpy as np
import pytest

import degas_zmq as dz
from tests.faults.processes import ended, saved_updates, status_of, working
from tests.fixed_points.problems import Damped, Reversal, Sites, named, notes
from tests.fixed_points.runs import contents, operator, table, x_of
from tests.support import degas, result_of, wait_for

SOURCE = """
import numpy as np
import degas_zmq as dz

class Edited(dz.Operator):
    def apply(self, i, x):
        return {factor} * x[::-1][self.blocks[i]] + 7

def make(size=8):
    return Edited(np.zeros(size), 4)
"""


def write_operator(folder, factor):
    """At x0 = 0 its values do not depend on the factor."""
    folder.mkdir(exist_ok=True)
    (folder / "edited.py").write_text(SOURCE.format(factor=factor))
    return ["--operator", f"{folder / 'edited.py'}:make"]


def test_a_python_call_has_the_commands_folder(tmp_path):
    problem, options = Reversal(size=800), {"workers": 2, "out": tmp_path}
    first = dz.solve(problem, max_updates=50, **options)
    assert first.status == result_of(tmp_path)["status"] == "limit"
    with pytest.raises(dz.InputError, match="already holds a run; give resume=True"):
        dz.solve(problem, **options)
    result = dz.solve(problem, resume=True, **options)
    problem.check(result.x)
    assert result_of(tmp_path)["resumed_at"] == 50 and np.array_equal(x_of(tmp_path), result.x)
    again = dz.solve(problem, resume=True, **options)
    assert again.updates == result.updates and np.array_equal(again.x, result.x)
    assert dz.solve(problem, overwrite=True, max_updates=5, **options).updates == 5


def test_the_command_and_python_resume_each_others_runs(tmp_path):
    problem, options = Reversal(size=16), {"workers": 0, "out": tmp_path, "resume": True}
    dz.solve(problem, max_updates=20, algorithm=Damped(), **options)
    assert "resume it there" in degas("solve", "--resume", "--out", tmp_path).stderr
    flags = [*operator("Reversal", size=16), "--workers", 0, "--resume", "--out", tmp_path]
    assert degas("solve", *flags, "--max-updates", 40).returncode == 3
    problem.check(dz.solve(problem, **options).x)
    assert result_of(tmp_path)["resumed_at"] == 40


@pytest.mark.parametrize("workers", [0, 2])
def test_ctrl_c_saves_a_python_call(workers, tmp_path, request):
    def interrupt():
        working(tmp_path)
        os.kill(os.getpid(), signal.SIGINT)

    problem = Reversal(size=16)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        dz.solve(problem, workers=workers, task_seconds=0.1, out=tmp_path)
    assert result_of(tmp_path)["status"] == "interrupted" and saved_updates(tmp_path) > 0
    problem.check(dz.solve(problem, workers=0, out=tmp_path, resume=True).x)


async def test_a_cancelled_call_is_saved_and_resumes(tmp_path):
    problem, options = Reversal(size=16), {"workers": 2, "out": tmp_path, "resume": True}
    call = asyncio.create_task(dz.solve_async(problem, task_seconds=0.1, **options))
    await asyncio.to_thread(working, tmp_path)
    call.cancel()
    with pytest.raises(asyncio.CancelledError):
        await call
    assert result_of(tmp_path)["status"] == "interrupted"
    problem.check((await dz.solve_async(problem, **options)).x)
    assert result_of(tmp_path)["resumed_at"] > 0


@pytest.mark.parametrize("kind", [Reversal, Sites])
def test_python_refuses_to_resume_another_operator(kind, tmp_path):
    options = {"workers": 0, "out": tmp_path, "resume": True}
    dz.solve(kind(size=16), max_updates=50, **options)
    before = contents(tmp_path)
    with pytest.raises(dz.InputError, match="another operator"):
        dz.solve(kind(size=16, factor=0.8001), **options)
    assert contents(tmp_path) == before
    other = kind(size=16, factor=0.5)
    other.check(dz.solve(other, trust_operator=True, **options).x)


@pytest.mark.parametrize("limit", [["--max-updates", 10], []])
def test_the_command_refuses_an_operator_that_was_edited(limit, tmp_path):
    run = tmp_path / "run"
    flags = ["--workers", 2, "--resume", "--out", run]
    degas("solve", *write_operator(tmp_path, 0.5), *flags, *limit, fresh=True)
    before = contents(run)
    done = degas("solve", *write_operator(tmp_path, 0.5001), *flags, fresh=True)
    assert done.returncode == 2 and "--trust-operator" in done.stderr
    assert contents(run) == before
    assert degas("solve", *write_operator(tmp_path, 0.5), *flags, fresh=True).returncode == 0
    np.testing.assert_allclose(x_of(run), 14, atol=1e-4)


def test_other_parameters_are_refused(tmp_path):
    flags = ["--workers", 0, "--resume", "--out", tmp_path]
    degas("solve", *operator("Reversal", size=16), *flags, "--max-updates", 5)
    done = degas("solve", "--param", "factor=0.7", *flags)
    assert done.returncode == 2 and "now --param factor=0.7 --param size=16" in done.stderr
    assert degas("solve", "--param", "factor=0.7", "--trust-operator", *flags).returncode == 0
    Reversal(size=16, factor=0.7).check(x_of(tmp_path))
    assert degas("solve", "--param", "factor=0.6", "--trust-operator", *flags).returncode == 0
    Reversal(size=16, factor=0.6).check(x_of(tmp_path))
    assert degas("solve", "--param", "factor=0.5", *flags).returncode == 2


def test_a_random_operator_resumes(tmp_path):
    def noisy(x, block):
        return x[block] / 2 + 1 + np.random.default_rng().normal(size=2) / 100

    for limit in (50, 100, 150):
        options = {"workers": 0, "max_updates": limit, "out": tmp_path, "resume": True}
        result = dz.fixed_point(noisy, np.zeros(8), 4, **options)
    assert result.updates == 150 and result.x == pytest.approx(2, abs=0.1)


def test_a_joiner_with_another_operator_is_turned_away(tmp_path, launch):
    run, right = tmp_path / "run", write_operator(tmp_path / "here", 0.5)
    master = launch("master", *right, "--task-seconds", 0.03, "--tol", 1e-14, "--out", run)
    first = launch("worker", run, *right)
    wait_for(lambda: status_of(run)["measured_at"])
    first.kill()
    status, errors = ended(launch("worker", run, *write_operator(tmp_path / "there", 0.6)))
    assert status == 2 and "its operator is not the run's" in errors
    launch("worker", run, *right)
    assert ended(master)[0] == 0
    np.testing.assert_allclose(x_of(run), 14)
    assert result_of(run)["workers"][1]["updates"] == 0


def test_a_grid_varies_operators_parameters_and_rules(tmp_path):
    (tmp_path / "grid.toml").write_text(
        f"""workers = 2
        [params]
        size = 16
        [grid]
        operator = ["{named("Reversal")}", "{named("Sites")}"]
        "params.factor" = [0.5, 0.8]
        algorithm = ["degas", "{named("Damped")}"]"""
    )
    done = degas("experiment", tmp_path / "grid.toml", "--out", tmp_path / "grid")
    assert done.returncode == 0, done.stderr
    rows = table(tmp_path / "grid/summary.csv")
    assert len(rows) == 8 and "factor=0.8" in (tmp_path / "grid/report.html").read_text()
    for row in rows:
        run = tmp_path / "grid" / row["run"]
        Reversal(**tomllib.loads((run / "config.toml").read_text())["params"]).check(x_of(run))
        assert len(table(run / "trace.csv")) > 4


def test_a_grid_does_not_reuse_the_runs_of_an_edited_operator(tmp_path):
    def experiment(factor, *flags):
        name = write_operator(tmp_path, factor)[1]
        (tmp_path / "grid.toml").write_text(f'operator = "{name}"\n[grid]\nparams.size = [4, 8]')
        words = [tmp_path / "grid.toml", "--workers", 0, "--out", tmp_path / "grid", *flags]
        return degas("experiment", *words, fresh=True)

    assert experiment(0.5).returncode == 0
    assert experiment(0.5).stderr.count("(earlier)") == 2
    done = experiment(0.75)
    assert done.returncode == 2 and "another operator" in done.stderr
    assert experiment(0.75, "--overwrite").returncode == 0
    for run in (tmp_path / "grid").glob("size=*"):
        np.testing.assert_allclose(x_of(run), 28, atol=1e-3)


FACTORY = """
import threading, time
from tests.fixed_points.problems import Reversal, note

def make(log, leaves):
    note(log, "made")
    problem = Reversal(size=16)
    if leaves == "a file":
        problem.file = open(__file__)
    if leaves == "a thread":
        threading.Thread(target=time.sleep, args=(100,), daemon=True).start()
    return problem
"""


@pytest.mark.parametrize(("leaves", "builds"), [("nothing", 2), ("a file", 5), ("a thread", 5)])
@pytest.mark.parametrize("command", ["solve", "worker"])
def test_local_workers_share_one_operator_if_it_can_be_forked(
    command, leaves, builds, tmp_path, launch
):
    (tmp_path / "factory.py").write_text(FACTORY)
    name, run = ["--operator", f"{tmp_path / 'factory.py'}:make"], tmp_path / "run"
    flags = [*name, f"--param=log={tmp_path}", f"--param=leaves={leaves}", "--out", run]
    if command == "worker":
        launch("worker", run, *name, "--workers", 3)
        master = launch("master", *flags, "--min-workers", 3)
    else:
        master = launch("solve", *flags, "--workers", 3)
    status, errors = ended(master)
    assert status == 0, errors
    assert len(notes(tmp_path)) == builds
    Reversal(size=16).check(x_of(run))
