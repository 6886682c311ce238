"""Shards on real nodes, over real sockets: each node is a worker with a scratch folder."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.clusters.machines import mpiexec
from tests.clusters.parts import shards_in
from tests.clusters.test_network import MASTER, ends
from tests.faults.processes import saved_updates, status_of, working
from tests.support import COMMAND, degas, result_of, wait_for

DOOMED = [sys.executable, Path(__file__).with_name("doomed.py")]
ENDLESS = ["--tol", 0, "--task-seconds", 0.02, "--checkpoint-seconds", 0.1]


class Cluster:
    def __init__(self, folder, parts):
        self.folder, self.parts, self.run = folder, parts, folder / "run"
        self.processes = []

    def start(self, *command):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.processes.append(subprocess.Popen(list(map(str, command)), **streams))
        return self.processes[-1]

    def master(self, nodes, *flags):
        flags = ["--min-workers", nodes, "--worker-timeout", 3, "--resume", *flags]
        return self.start(*COMMAND, "master", self.parts.config, "--out", self.run, *flags)

    def node(self, name, *flags, command=COMMAND):
        return self.start(*command, "worker", self.run, "--scratch", self.scratch(name), *flags)

    def scratch(self, name):
        return self.folder / f"scratch-{name}"


@pytest.fixture
def cluster(tmp_path, parts):
    made = Cluster(tmp_path, parts)
    yield made
    for process in made.processes:
        process.kill()
        process.communicate(timeout=30)


def test_four_hosts_each_hold_under_a_third(new_host, cluster, parts):
    here, hosts = new_host(), [new_host() for _ in range(4)]
    for n, host in enumerate(hosts):
        here.wire(host, f"eth{n}", f"10.77.{n}.1", f"10.77.{n}.2")
        host.run("ip", "route", "add", "default", "via", f"10.77.{n}.1")
    command = [*COMMAND, "master", parts.config, "--out", cluster.run, "--bind", MASTER]
    master = here.start(*command, "--replicas", 1, "--min-workers", 4, "--task-seconds", 0.02)
    scratches = [cluster.scratch(n) for n in range(4)]
    workers = [
        host.start(*COMMAND, "worker", cluster.run, "--scratch", scratch)
        for host, scratch in zip(hosts, scratches, strict=True)
    ]
    wait_for(lambda: status_of(cluster.run)["gap"] is not None)
    held = [shards_in(scratch) for scratch in scratches]
    for process in master, *workers:
        ends(process)
    parts.check(cluster.run)
    result, sizes = result_of(cluster.run), [sum(shards.values()) for shards in held]
    assert sorted(shard for shards in held for shard in shards) == list(range(result["shards"]))
    assert max(sizes) < sum(sizes) / 3
    assert sorted(worker["shards"] for worker in result["workers"]) == sorted(map(len, held))
    assert 0 < result["bytes_sent"] + result["bytes_received"] < parts.X.nbytes / 2
    assert not [path for scratch in scratches for path in scratch.iterdir()]


@pytest.mark.parametrize(
    ("fate", "moment", "replicas"),
    [
        ("SIGKILL", "reading", 1),
        ("SIGKILL", "reading", 2),
        ("SIGKILL", "updating", 1),
        ("SIGKILL", "updating", 2),
        ("SIGSTOP", "reading", 1),
        ("SIGSTOP", "updating", 1),
    ],
)
def test_a_run_outlives_a_node(cluster, parts, fate, moment, replicas):
    master = cluster.master(3, "--replicas", replicas, "--task-seconds", 0.005)
    doomed = cluster.node("doomed", command=[*DOOMED, fate, moment])
    others = [cluster.node(name) for name in "ab"]
    for process in master, *others:
        ends(process)
    parts.check(cluster.run)
    assert doomed.poll() == (-signal.SIGKILL if fate == "SIGKILL" else None)
    assert shards_in(cluster.scratch("doomed"))


def test_a_late_node_takes_its_share_and_a_terminated_one_clears_up(cluster):
    cluster.master(1, "--replicas", 1, *ENDLESS)
    first = cluster.node("first", "--workers", 2)
    working(cluster.run, 2)
    late = cluster.node("late")
    working(cluster.run, 3)
    count = status_of(cluster.run)["shards"]
    wait_for(lambda: len(shards_in(cluster.scratch("first"))) < 0.7 * count)
    for name, node in ("first", first), ("late", late):
        assert shards_in(cluster.scratch(name))
        node.terminate()
        ends(node, -signal.SIGTERM)
        assert not list(cluster.scratch(name).iterdir())


def test_a_killed_master_resumes_on_another_number_of_nodes(cluster, parts):
    master = cluster.master(2, "--replicas", 1, *ENDLESS)
    survivor, killed = cluster.node("survivor"), cluster.node("killed")
    wait_for(lambda: saved_updates(cluster.run))
    master.kill()
    killed.kill()
    killed.wait()
    assert shards_in(cluster.scratch("killed"))
    master = cluster.master(3, "--replicas", 2, "--tol", 1e-7)
    for process in master, survivor, cluster.node("killed"), cluster.node("new"):
        ends(process)
    parts.check(cluster.run)
    assert result_of(cluster.run)["resumed_at"] > 0
    assert not list(cluster.folder.glob("scratch-*/*"))


def test_a_host_that_cannot_see_the_source_is_sent_each_shard_once(new_host, cluster, parts):
    host = new_host()
    host.hide(parts.folder)
    master = cluster.master(2)
    ends(host.start(*COMMAND, "worker", cluster.run, "--workers", 2))
    ends(master)
    parts.check(cluster.run)
    assert parts.X.nbytes < result_of(cluster.run)["bytes_sent"] < 2 * parts.X.nbytes


def test_a_part_that_changes_before_it_is_read_again_ends_the_run(cluster, parts):
    master = cluster.master(2, "--replicas", 1, *ENDLESS)
    cluster.node("stays")
    leaves = cluster.node("leaves")
    wait_for(lambda: saved_updates(cluster.run))
    for part in range(len(list(parts.folder.iterdir()))):
        parts.write(part, scale=2.0)
    leaves.kill()
    error = ends(master, 2)
    assert "changed" in error and "part-" in error and "Traceback" not in error


def test_a_full_scratch_disk_is_named_and_the_checkpoint_stays_usable(new_host, cluster, parts):
    """One node sees at once that it lacks room. Two on one disk find out as they write."""
    options = [parts.config, "--out", cluster.run, "--resume"]
    assert degas("solve", *options, "--workers", 2, "--max-updates", 4).returncode == 3
    host, small = new_host(), cluster.scratch("small")
    small.mkdir()
    host.run("mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", small)
    error = host.run(*COMMAND, "solve", *options, "--scratch", small, status=2)
    assert "--scratch" in error and error.count("\n") == 1 and host.run("ls", small) == ""
    master = cluster.master(2, "--replicas", 1, "--wait-seconds", 10)
    for name in "ab":
        host.start(*COMMAND, "worker", cluster.run, "--scratch", small / name)
    error = ends(master, 1)
    assert f"{small}/" in error and "No space left" in error and "Traceback" not in error
    assert degas("solve", *options).returncode == 0 and result_of(cluster.run)["resumed_at"] >= 4
    parts.check(cluster.run)


@pytest.mark.parametrize("flags", [["--scratch", "scratch"], ["--max-gigabytes", 0.1]], ids=str)
@pytest.mark.parametrize("workers", [0, 2])
def test_shards_in_files_give_the_optimum_and_leave_nothing(tmp_path, parts, flags, workers):
    arguments = ["solve", parts.config, "--out", "run", "--workers", workers, *flags]
    done = degas(*arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    parts.check(tmp_path / "run")
    assert not list(tmp_path.glob("scratch/*"))


def test_ranks_with_a_scratch_folder_each_hold_a_share(cluster, parts):
    solve = [*COMMAND, "solve", parts.config, "--out", cluster.run, "--transport", "mpi"]
    ranks = [[*solve, "--replicas", 1, "--scratch", cluster.scratch(rank)] for rank in range(3)]
    done = mpiexec(1, *ranks[0], ":", "-n", 1, *ranks[1], ":", "-n", 1, *ranks[2])
    assert done.returncode == 0, done.stderr
    parts.check(cluster.run)
    result = result_of(cluster.run)
    shares = [worker["shards"] for worker in result["workers"]]
    assert sum(shares) == result["shards"] and min(shares) > 0
    assert not list(cluster.folder.glob("scratch-*/*"))
