"""From a [grid] table to its runs."""

from itertools import product

import pytest

from degas_zmq.errors import InputError
from degas_zmq.experiments.grid import load_grid
from degas_zmq.runs.config import load_config
from tests.clusters.machines import ROOT

THREE = 'algorithm = ["arock", "sync", "degas"]'


def points(grid, *keys):
    compared = [trial for trial in grid.trials if trial.role in ("theoretical", "tuned")]
    return sorted(tuple(trial.values.get(key) for key in keys) for trial in compared)


def test_the_runs_are_the_product_of_the_axes(write_config):
    axes = 'method = ["admm", "bcd"]\nrelaxation = [0.5, 1]\nstraggler = [0, 2]\nseed = [3, 4]'
    grid = load_grid(write_config(f"[grid]\n{THREE}\n{axes}"), {})
    assert points(grid, "method", "algorithm", "relaxation", "straggler", "seed") == list(
        product(["admm", "bcd"], ["arock", "degas", "sync"], [0.5, 1], [0, 2], [3, 4])
    )
    assert len({trial.name for trial in grid.trials}) == 48


@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_shards_partition_the_grid_with_each_pilot_before_its_runs(write_config, count):
    grid = load_grid(write_config(f"[grid]\n{THREE}\nstraggler = [0, 2]\nseed = [0, 1]"), {})
    shards = [grid.portion(number, count) for number in range(1, count + 1)]
    names = sorted(trial.name for shard in shards for trial in shard)
    assert names == sorted(trial.name for trial in grid.trials)
    for shard in shards:
        for position, trial in enumerate(shard):
            if trial.values["algorithm"] == "arock":
                (pilot,) = (t for t in shard[:position] if t.name == trial.pilot)
                assert pilot.values == {**trial.values, "algorithm": "degas"}


def test_a_pilot_is_added_only_where_the_bound_is_unknown(write_config):
    alone = load_grid(write_config('[grid]\nalgorithm = "arock"'), {})
    assert [trial.role for trial in alone.trials] == ["pilot", "theoretical"]
    assert alone.trials[0].values["max_updates"] > 0
    stated = load_grid(write_config('max_delay = 7\n[grid]\nalgorithm = "arock"'), {})
    assert [(trial.pilot, trial.values["max_delay"]) for trial in stated.trials] == [(None, 7)]


def test_tuning_searches_arocks_whole_step(write_config):
    grid = load_grid(write_config('[grid]\nalgorithm = "arock"\nprotocol = "tuned"'), {})
    assert len(grid.trials) > 2 and {trial.values["max_delay"] for trial in grid.trials} == {0}


def test_cases_are_laid_over_the_grid_and_flags_over_both(write_config):
    cases = "[[grid.cases]]\nl2 = 0.5\nseed = 9\n[[grid.cases]]\nl1-frac = [0.1, 0.2]"
    config = write_config(f"[grid]\nseed = [0, 1]\n{cases}")
    assert points(load_grid(config, {}), "l2", "seed", "l1", "l1_frac") == [
        *((0, seed, None, share) for seed in (0, 1) for share in (0.1, 0.2)),
        (0.5, 9, 0.05, None),
    ]
    assert points(load_grid(config, {"seed": 5, "tol": 0.1}), "seed", "tol") == [(5, 0.1)] * 3


def test_a_longer_axis_keeps_the_names_of_earlier_runs(write_config):
    few = load_grid(write_config("[grid]\nstraggler = 2"), {})
    many = load_grid(write_config(f"[grid]\nstraggler = [2.0, 2, 0]\nseed = [0, 1]\n{THREE}"), {})
    assert len(many.trials) == 12 and few.trials[0].name in [trial.name for trial in many.trials]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", r"no \[grid\] table"),
        ("[grid]\nseeds = [1]", "cannot vary 'seeds'"),
        ('[grid]\ndata = ["a"]', "cannot vary 'data'"),
        ('[grid]\nwarm_start = ["../a"]', "cannot vary 'warm_start'"),
        ("[grid]\nseed = []", "no value for seed"),
        ("[grid]\nseed = [0, -1]", "seed is -1"),
        ("[grid]\nseed = [[0]]", r"seed is \[0\]"),
        ('[grid]\nmethod = ["../up"]', "choose from"),
        ('[grid]\nprotocol = "best"', "theoretical or tuned"),
        ("[grid]\ncases = 3", "list of tables"),
        ('[grid]\nreference = "yes"', "true or false"),
        (f"[grid]\nseed = {list(range(200))}\nstraggler = {list(range(200))}", "40,000 runs"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_grid_is_refused_before_any_run(write_config, lines, message):
    with pytest.raises(InputError, match=message):
        load_grid(write_config(lines), {})


def test_the_papers_grid_holds_every_one_of_its_experiments(monkeypatch):
    monkeypatch.setenv("DEGAS_DATA", "/data")
    grid = load_grid(ROOT / "configs" / "cifar100_paper.toml", {})
    assert set(points(grid, "l1", "blocks", "workers", "task_seconds")) == {(1e-3, 20, 9, 0)}
    assert set(points(grid, "problem", "l2")) == {("lasso", 0), ("logistic", 1e-4)}
    keys = ("problem", "method", "algorithm", "straggler")
    found = {(t.role, *map(t.values.get, keys)) for t in grid.trials if t.role != "reference"}
    methods, rules = ("bcd", "extended-admm-printed"), ("degas", "sync", "arock")
    assert found == {
        (protocol, *setting, straggler)
        for protocol, straggler in [("theoretical", 0), ("theoretical", 2), ("tuned", 0)]
        for setting in product(("lasso", "logistic"), methods, rules)
    }
    assert sum(trial.role == "reference" for trial in grid.trials) == 2


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_every_shipped_configuration_is_valid(monkeypatch, path):
    monkeypatch.setenv("DEGAS_DATA", "/data")
    is_grid = "[grid]" in path.read_text()
    config = load_grid(path, {}).trials[0].config() if is_grid else load_config(path, {})
    assert config.read.data.startswith(("builtin:", "/data/"))
