"""The `experiment` and `report` commands, on real runs."""

import csv
import json
import os
import shutil
import signal
from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_hex

from degas_zmq.experiments import plots
from degas_zmq.experiments.folder import ExperimentFolder
from degas_zmq.experiments.grid import load_grid
from degas_zmq.experiments.outcomes import collect
from tests.clusters.machines import ROOT, mpi_environment
from tests.support import degas, make_problem, result_of, sklearn_optimum, wait_for

ADMM = 'method = "admm"\nblocks = 6\ntol = 1e-4\n'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def rows_of(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def experiment(config, *flags, status=0, **options):
    done = degas("experiment", config, "--out", config.parent / "out", *flags, **options)
    assert done.returncode == status, done.stderr
    return done


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """The shipped straggler experiment, to a looser tolerance."""
    out = tmp_path_factory.mktemp("quick")
    done = degas("experiment", ROOT / "configs/straggler_quick.toml", "--out", out, "--tol", 0.2)
    assert (done.returncode, done.stdout) == (0, f"{out / 'report.html'}\n"), done.stderr
    return out


def test_the_summary_has_each_runs_own_figures(quick):
    rows = rows_of(quick)
    assert sorted((row["algorithm"], row["straggler"]) for row in rows) == [
        (algorithm, straggler) for algorithm in ("arock", "degas", "sync") for straggler in "02"
    ]
    for row in rows:
        result = result_of(quick / row["run"])
        assert (row["status"], row["method"], row["seed"]) == ("converged", "admm", "0")
        assert (int(row["updates"]), float(row["seconds"])) == (
            result["updates"],
            result["seconds"],
        )
        assert len(result["workers"]) == 9 and result["algorithm"] == row["algorithm"]
        assert sum(worker["straggler"] for worker in result["workers"]) == (row["straggler"] == "2")


def test_arocks_bound_is_the_largest_delay_of_the_matching_pilot(quick):
    rows = {(row["algorithm"], row["straggler"]): row for row in rows_of(quick)}
    for straggler in "02":
        assert rows["arock", straggler]["delay_bound"] == rows["degas", straggler]["max_delay"]


def test_the_report_is_self_contained(quick):
    page = Page(quick / "report.html")
    assert "script" not in page.tags and all(link.startswith("data:") for link in page.links)
    images = [link.partition(",")[2] for link in page.links if link.startswith("data:image/svg")]
    assert [ElementTree.fromstring(b64decode(image)).tag[-3:] for image in images] == ["svg"] * 2
    assert "6 converged" in page.text and "padded by sleep" in page.text


def test_the_plots_show_what_the_runs_recorded(quick):
    (section,) = collect([quick]).sections
    run = quick / "admm_degas_relaxation=1_straggler=2_seed=0"
    trace = np.genfromtxt(run / "trace.csv", delimiter=",", names=True)
    delays = np.genfromtxt(run / "delays.csv", delimiter=",", names=True, dtype=int)
    timed, counted, histogram = plots.convergence(section).axes[3:]
    for axes, column in (timed, "seconds"), (counted, "updates"):
        assert axes.lines[0].get_label() == "DEGAS"
        np.testing.assert_array_equal(axes.lines[0].get_data(), [trace[column], trace["gap"]])
    shares = histogram.patches[0].get_data().values[delays["delay"]]
    np.testing.assert_allclose(shares, 100 * delays["count"] / result_of(run)["updates"])
    for axes in plots.timelines(section).axes:
        colours = [{to_hex(c) for c in bars.get_facecolor()} for bars in axes.collections]
        stragglers = sum(plots.STRAGGLER in lane for lane in colours)
        assert (len(colours), stragglers) == (9, "straggler 2" in axes.get_title("left"))


def test_report_compares_any_runs_and_keeps_their_names_as_text(quick, tmp_path, write_config):
    name = "<script>$x^$ & co"
    shutil.copy(tmp_path / "data.npz", tmp_path / f"{name}.npz")
    flags = ["--data", f"{name}.npz", "--bind", "127.0.0.1", "--workers", 1, "--out", f"={name}"]
    assert degas("solve", *flags, cwd=tmp_path).returncode == 0
    other = quick / rows_of(quick)[0]["run"]
    done = degas("report", f"={name}", other, other, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "report/report.html\n"), done.stderr
    page = Page(tmp_path / "report/report.html")
    assert "script" not in page.tags and name in page.text
    keys = json.loads((tmp_path / f"={name}" / "connect.json").read_text())["keys"]
    assert not any(key in page.text for key in keys.values())
    assert [row["run"] for row in rows_of(tmp_path / "report")] == [f"'={name}", str(other)]


def test_report_names_a_folder_with_no_run_and_a_damaged_table(quick, tmp_path):
    done = degas("report", tmp_path / "absent")
    assert done.returncode == 2 and "holds no run" in done.stderr and not any(tmp_path.iterdir())
    run = shutil.copytree(quick / rows_of(quick)[0]["run"], tmp_path / "run")
    (run / "delays.csv").write_text("delay,count,format\nmany,1,1\n")
    done = degas("report", run)
    assert done.returncode == 2 and "delays.csv" in done.stderr and done.stderr.count("\n") == 1


def test_finished_runs_are_skipped_and_changed_ones_never_pass_for_them(write_config, tmp_path):
    def written():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*/result.json")}

    experiment(write_config(f"{ADMM}workers = 1\n[grid]\nseed = [0]"))
    first = written()
    config = write_config(f"{ADMM}workers = 1\n[grid]\nseed = [0, 1]")
    experiment(config, "--data", "data.npz", cwd=tmp_path)
    both = written()
    assert len(both) == 2 and first.items() < both.items()
    error = experiment(config, "--l1", 0.5, status=2).stderr
    assert "l1 = 0.05, not 0.5" in error and written() == both
    experiment(config, "--l1", 0.5, "--overwrite")
    assert [result_of(path.parent)["l1"] for path in both] == [0.5, 0.5]


@pytest.mark.parametrize("transport", ["zmq", "mpi"])
def test_an_interrupted_experiment_goes_on_where_it_was(write_config, tmp_path, launch, transport):
    environment = mpi_environment() if transport == "mpi" else None
    settings = f'{ADMM}workers = 2\ntask_seconds = 0.02\ntransport = "{transport}"'
    config, out = write_config(f"{settings}\n[grid]\nseed = [0]"), tmp_path / "out"
    process = launch("experiment", config, "--out", out, env=environment)
    status = out / "admm_degas_relaxation=1_straggler=0_seed=0/status.json"
    wait_for(lambda: json.loads(status.read_text())["updates"])
    process.terminate()
    assert process.wait(60) == 128 + signal.SIGTERM
    experiment(config, env=environment)
    (row,) = rows_of(out)
    assert (row["status"], row["transport"], row["workers"]) == ("converged", transport, "2")
    assert int(row["resumed_at"]) > 0


def test_tuning_keeps_the_best_relaxation_and_survives_divergence(write_config, tmp_path):
    grid = 'protocol = "tuned"\nreference = true\nrelaxation = [0.05, 0.2, 1, 50]'
    config = write_config(
        f'method = "bcd"\nworkers = 1\ntol = 0\nmax_updates = 300\n[grid]\n{grid}'
    )
    experiment(config)
    rows = rows_of(tmp_path / "out")
    assert [row["status"] for row in rows] == ["limit"] * 3 + ["failed"]
    assert [row["best"] for row in rows] == ["0", "0", "1", "0"]
    (section,) = collect([tmp_path / "out"]).sections
    X, y = make_problem("lasso", samples=200, features=12)
    assert section.optimum == pytest.approx(sklearn_optimum("lasso", X, y, 0.05)[2], rel=1e-9)
    assert [line.label for line in plots.panels(section)[0]] == ["DEGAS, λ = 1"]
    assert "diverged" in Page(tmp_path / "out/report.html").text
    assert experiment(config).stderr.count("(earlier)") == 5


def test_a_failed_run_spares_the_others_and_is_tried_again(tmp_path):
    (tmp_path / "problem.py").write_text(
        "import os, numpy as np\n"
        "from degas_zmq.engine.operator import FunctionOperator\n"
        "def halve(x, block):\n"
        "    if os.path.exists('fault'):\n"
        "        os.remove('fault')\n"
        "        raise OSError('a passing fault')\n"
        "    return x[block] / 2\n"
        "def make():\n"
        "    return FunctionOperator(halve, np.ones(4), 4)\n"
    )
    (tmp_path / "fault").touch()
    config = tmp_path / "grid.toml"
    config.write_text('operator = "problem:make"\nworkers = 1\n[grid]\nseed = [0, 1]')
    error = experiment(config, status=1, cwd=tmp_path).stderr
    assert "a passing fault" in error and "1 of 2 runs failed" in error
    assert [row["status"] for row in rows_of(tmp_path / "out")] == ["failed", "converged"]
    experiment(config, cwd=tmp_path)
    assert [row["status"] for row in rows_of(tmp_path / "out")] == ["converged"] * 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shard", "3/2"], "K/N"),
        (["--srun"], "needs a Slurm allocation"),
        (["--data", "absent.csv"], "does not exist"),
        (["--out", "/dev/null/out"], "cannot write"),
    ],
)
def test_bad_input_is_one_line(write_config, flags, message):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SLURM")}
    error = experiment(write_config("[grid]\nseed = 0"), *flags, status=2, env=environment).stderr
    assert message in error and error.count("\n") == 1


@pytest.mark.parametrize(
    ("command", "name"), [("solve", "lasso"), ("experiment", "paper"), ("submit", "paper")]
)
def test_missing_cifar_says_where_to_get_it(tmp_path, command, name):
    config = ROOT / "configs" / f"cifar100_{name}.toml"
    environment = {**os.environ, "DEGAS_DATA": str(tmp_path), "PATH": ""}
    done = degas(command, config, env=environment, cwd=tmp_path)
    assert done.returncode == 2 and "cifar-100-binary.tar.gz" in done.stderr
    assert not any(tmp_path.iterdir())


def test_what_another_job_holds_comes_last_and_is_waited_for(write_config, tmp_path, launch):
    config = write_config("workers = 0\n[grid]\nseed = [0, 1]")
    first, second = (trial.name for trial in load_grid(config, {}).trials)
    with ExperimentFolder(tmp_path / "out").taking(first, wait=True):
        process = launch("experiment", config, "--out", tmp_path / "out")
        said = next(line for line in process.stderr if "waiting for" in line)
        assert first in said and not (tmp_path / "out" / first).exists()
        assert result_of(tmp_path / "out" / second)["status"] == "converged"
    assert process.wait(60) == 0
    assert result_of(tmp_path / "out" / first)["status"] == "converged"
