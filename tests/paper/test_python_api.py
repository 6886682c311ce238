"""A caller's own operator, from every place that Python runs."""

import asyncio
import itertools
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

import degas_zmq as dz
from degas_zmq import operators as op
from degas_zmq.engine.master import Master
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.launch.work import make_worker, operator_work
from degas_zmq.transports.simulated import Network, Simulator

rng = np.random.default_rng(0)
P, c = rng.normal(size=(12, 12)), rng.normal(size=12)
P *= 0.8 / np.linalg.norm(P, 2)
X0, STAR = np.zeros(12), np.linalg.solve(np.eye(12) - P, c)

PROGRAM = """\
print("top level")
import degas_zmq as dz
half = 0.5
result = dz.fixed_point(lambda x, b: half * x[b] + 1, [0, 0, 0], blocks=3, workers=2, tol=1e-9)
print(result.status, result.x.round(6))
"""


def affine(blocks=4):
    return FunctionOperator(lambda x, block: P[block] @ x + c[block], X0, blocks)


@pytest.mark.parametrize("blocks", [4, [1, 8, 3], [slice(0, 5), slice(5, None)], 99])
def test_a_lambda_with_any_blocks(blocks):
    result = dz.fixed_point(lambda x, b: P[b] @ x + c[b], X0, blocks=blocks, workers=2, tol=1e-9)
    assert result.status == "converged"
    assert np.linalg.norm(P @ result.x + c - result.x) <= 1e-9 * np.linalg.norm(c)
    np.testing.assert_allclose(result.x, STAR, atol=1e-7)


@pytest.mark.parametrize("how", ["script", "-c", "standard input", "REPL"])
def test_without_a_main_guard(how, tmp_path):
    (tmp_path / "script.py").write_text(PROGRAM)
    arguments = {"script": ["script.py"], "-c": ["-c", PROGRAM], "REPL": ["-i"]}.get(how, [])
    done = subprocess.run(
        [sys.executable, *arguments], input=PROGRAM, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "top level\nconverged [2. 2. 2.]\n", done.stderr


async def test_blocking_call_inside_a_running_loop():
    loop, tasks = asyncio.get_running_loop(), asyncio.all_tasks()
    assert dz.solve(affine(), workers=2).status == "converged"
    await asyncio.sleep(0)
    assert (asyncio.get_running_loop(), asyncio.all_tasks()) == (loop, tasks)


async def test_async_calls_share_the_loop():
    ticks = 0
    both = asyncio.gather(*(dz.solve_async(affine(b), workers=1, tol=1e-9) for b in (2, 3)))
    while not both.done():
        ticks += 1
        await asyncio.sleep(0.001)
    assert ticks > 2
    for result in both.result():
        np.testing.assert_allclose(result.x, STAR, atol=1e-7)


def surroundings():
    return (
        set(threading.enumerate()),
        [signal.getsignal(number) for number in signal.valid_signals()],
        signal.pthread_sigmask(signal.SIG_BLOCK, []),
        {child.pid for child in psutil.Process().children(recursive=True)},
        dict(os.environ),
        np.geterr(),
    )


async def test_cancelling_ends_the_workers():
    before, running = surroundings(), threading.Event()
    call = dz.solve_async(
        affine(), workers=2, tol=0, task_seconds=0.01, callback=lambda _: running.set()
    )
    task = asyncio.ensure_future(call)
    while not running.is_set():
        await asyncio.sleep(0.01)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert surroundings()[1:] == before[1:]


@pytest.mark.parametrize("workers", [0, 2])
def test_the_caller_is_left_as_it_was_found(workers):
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    previous = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        before = surroundings()
        dz.solve(affine(), workers=workers)
        with pytest.raises(dz.RunError):
            dz.fixed_point(lambda x, block: 1 / 0, X0, workers=workers)
        assert surroundings() == before
        assert asyncio.get_event_loop() is loop
        assert not loop.is_closed()
    finally:
        signal.signal(signal.SIGTERM, previous)
        asyncio.set_event_loop(None)
        loop.close()


def test_from_another_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(dz.solve(affine(), workers=1)))
    thread.start()
    thread.join()
    assert [result.status for result in results] == ["converged"]


def test_a_callback_sees_progress_and_stops_the_run():
    seen = []

    def callback(progress):
        seen.append(progress)
        return progress.residual < 1e-2

    result = dz.solve(affine(), workers=2, tol=1e-14, callback=callback)
    assert result.status == "interrupted"
    assert all(a.updates < b.updates for a, b in itertools.pairwise(seen))
    np.testing.assert_array_equal(result.x, seen[-1].x)
    for progress in seen:
        residual = np.linalg.norm(P @ progress.x + c - progress.x) / np.linalg.norm(c)
        assert progress.residual == pytest.approx(residual)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y: {}["missing"], ["KeyError", "Traceback", "<lambda>"]),
        (lambda y: y[:-1], ["shape (2,)"]),
        (lambda y: y[:, None], ["shape (3, 1)"]),
        (lambda y: None, ["real numbers"]),
        (lambda y: y * np.nan, ["NaN"]),
    ],
)
@pytest.mark.parametrize("at_once", [True, False])
def test_a_faulty_block_is_named(spoil, words, at_once):
    def function(x, block):
        y = P[block] @ x + c[block]
        return spoil(y) if block.start == 6 and (at_once or x.any()) else y

    with pytest.raises(dz.RunError) as caught:
        dz.fixed_point(function, X0, blocks=4, workers=2)
    assert [word for word in ["block 2", *words] if word not in str(caught.value)] == []


@pytest.mark.parametrize("factor", [1.5, -1e30])
def test_divergence_ends_the_run(factor):
    with pytest.raises(dz.RunError, match="diverge"):
        dz.fixed_point(lambda x, block: factor * x[block] + 1, X0, blocks=2, workers=2)


def test_a_run_that_did_not_converge_says_so():
    result = dz.solve(affine(), workers=2, max_updates=7)
    assert (result.status, result.updates) == ("limit", 7)
    with pytest.warns(RuntimeWarning, match="without progress"):
        assert dz.fixed_point(lambda x, block: x[block] + 1, [0], workers=0).status == "limit"


def test_an_unproven_relaxation_runs_with_a_warning():
    operator = op.BCD(op.Quadratic(np.diag([1.0, 2.0]), [-1, -2]))
    with pytest.warns(RuntimeWarning, match="outside the proven range"):
        result = dz.solve(operator, workers=0, relaxation=1.6, tol=1e-9)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_arock_says_when_a_delay_breaks_its_bound():
    with pytest.warns(RuntimeWarning, match="broke ARock's bound of 0"):
        dz.solve(affine(), workers=3, algorithm="arock", max_delay=0, max_updates=200)
    with pytest.raises(dz.InputError, match="max_delay"):
        dz.solve(affine(), algorithm="arock")


@pytest.mark.parametrize(
    "options",
    [{}, {"relaxation": 0.7}, {"algorithm": "arock", "max_delay": 1}, {"algorithm": "sync"}],
)
@pytest.mark.parametrize("name", ["affine", "admm"])
def test_the_simulator_and_zeromq_give_the_same_iterates(name, options):
    terms = [op.LeastSquares(P[i::3], c[i::3]) for i in range(3)]
    operator = affine() if name == "affine" else op.ConsensusADMM(terms, op.L1(0.01))
    options = {"seed": 5, "tol": 0.0, "max_updates": 120, **options}
    real, simulated = [], []
    dz.solve(operator, workers=1, callback=real.append, **options)
    simulator = Simulator(network=Network(latency=0.001, jitter=0.002))
    run = Run(Settings(**options), callback=simulated.append)
    simulator.set_master(Master(operator_work(operator), run, Record(), session=1, now=0.0))
    simulator.add_worker(make_worker(None, lambda: operator))
    simulator.run()
    assert len(real) > 5
    assert [(p.updates, p.x.tolist()) for p in real] == [
        (p.updates, p.x.tolist()) for p in simulated
    ]


@pytest.mark.parametrize(
    ("given", "hint"), [(lambda x, block: x, "fixed_point"), (dz.Operator, "an instance of it")]
)
def test_solve_says_what_to_give_in_place_of_a_function_or_class(given, hint):
    with pytest.raises(dz.InputError, match=hint):
        dz.solve(given)


def test_the_operators_are_an_attribute_that_loads_on_first_use():
    code = "import sys, degas_zmq as dz; assert 'numpy' not in sys.modules; dz.operators.BCD"
    subprocess.run([sys.executable, "-c", code], check=True)
