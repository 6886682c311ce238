"""Simulations against exact expectations, and the three commands."""

import json
from collections import deque

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from degas_zmq import InputError
from degas_zmq.cli import figures, rates, simulate
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.rules import ARock, Degas, Synchronous
from degas_zmq.theory import simulation
from degas_zmq.theory.delays import Growing, named
from degas_zmq.theory.rates import Contraction
from degas_zmq.theory.simulation import mean_squared_distance, replay

PAPER = "--modulus 0.8 --blocks 20"
SAMPLING = 0.003  # four standard errors of a mean of 2,000 runs


def run(module, line, *more):
    return CliRunner().invoke(module.command, [*line.split(), *more], catch_exceptions=False)


@pytest.mark.parametrize(
    ("name", "expected"), [("small", 0.20939), ("uniform", 0.25534), ("large", 0.29678)]
)
def test_delay_adaptivity(name, expected):
    line = f"{PAPER} --delays {name}:20 --runs 2000 --updates 100 --json --algorithm"
    degas, arock = (
        json.loads(run(simulate, line, rule).stdout)["squared_distance"]
        for rule in ("degas", "arock")
    )
    assert (len(degas), degas[0]) == (101, 1)
    assert degas[-1] == pytest.approx(expected, abs=SAMPLING)
    assert degas == pytest.approx(
        Contraction(0.8, 20).expectation(named(name, 20), 100), abs=SAMPLING
    )
    assert round(arock[-1], 2) == 0.82


def test_arock_with_step_one_diverges_where_degas_converges():
    operator = FunctionOperator(lambda x, block: -x[block] / 2, np.ones(4), 4)
    for rule, low, high in [(Degas(), 0, 1e-20), (ARock(1.0), 1e10, np.inf)]:
        means = mean_squared_distance(-0.5, 4, rule, named("constant", 20), runs=20, updates=2000)
        (x,) = deque(replay(operator, rule, [20] * 2000), maxlen=1)
        assert low <= means[-1] < high
        assert low <= x @ x < high


def test_a_synchronous_round_of_all_blocks_is_the_plain_iteration():
    means = mean_squared_distance(
        0.5, 4, Synchronous(), named("large", 9), runs=3, updates=12, workers=7
    )
    np.testing.assert_allclose(means[::4], 0.25 ** np.arange(4))


def test_runs_in_several_batches(monkeypatch):
    monkeypatch.setattr(simulation, "BATCH_ENTRIES", 150_000)
    means = mean_squared_distance(0.8, 20, Degas(), named("small", 20), runs=2000, updates=100)
    assert (means[0], means[-1]) == pytest.approx((1, 0.20939), abs=SAMPLING)


@pytest.mark.parametrize("delays", [Growing(0.9, 0.5, 1), Growing(0.5, 1, 2)])
def test_growing_delays_stay_within_their_bound(delays):
    means = mean_squared_distance(0.5, 4, Degas(), delays, runs=500, updates=1000)
    assert (means[2:] <= Contraction(0.5, 4).growing_bound(delays, 1000)[2:]).all()
    assert means[-1] < 1e-3


def test_rates_command():
    report = json.loads(run(rates, f"{PAPER} --delays small:20 --json").stdout)
    shown = [report[name] for name in ("rho_c", "rho_a", "rho_p")]
    assert shown == pytest.approx([0.982, 0.99095913, 0.98460630], abs=5e-9)
    assert "0.98460630" in run(rates, f"{PAPER} --delays small:20").stdout
    assert "k^-0.0262" in run(rates, f"{PAPER} --delays growing:0.5,1,1").stdout


def test_a_diverging_simulation_warns_and_prints_valid_json(tmp_path):
    line = "--modulus 0.5 --negate --blocks 1 --delays constant:3 --algorithm arock --max-delay 0"
    result = run(simulate, line + " --runs 2 --updates 9000 --json --plot", str(tmp_path / "a.png"))
    assert "not proven" in result.stderr
    assert json.loads(result.stdout)["squared_distance"][-1] is None


@pytest.mark.parametrize("delays", ["small:20", "growing:0.5,0.5,1"])
def test_plot(tmp_path, delays):
    run(simulate, f"{PAPER} --runs 20 --delays {delays} --plot", str(tmp_path / "new" / "a.png"))
    assert imread(tmp_path / "new" / "a.png").std() > 0.05


def test_figures_command(tmp_path):
    table = run(figures, "--runs 50 --out", str(tmp_path)).stdout
    assert all(bound in table for bound in ("0.21196", "0.26336", "0.30950"))
    for name in ("adaptivity", "tightness"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--modulus 1 --blocks 2", "between 0 and 1"),
        ("--modulus nan --blocks 2", "between 0 and 1"),
        ("--modulus 0.5 --blocks 0", "at least 1"),
        (f"{PAPER} --relaxation 0", "positive"),
        (f"{PAPER} --plot picture.txt", "no image format"),
    ],
)
def test_bad_options(line, message):
    with pytest.raises(InputError, match=message):
        run(simulate, f"{line} --delays small:3 --runs 2")
