"""Full disks, unwritable folders and damaged checkpoints."""

import ctypes
import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from degas_zmq.runs.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from degas_zmq.runs.folder import RunFolder
from tests.faults.processes import ended, operator, saved_updates, status_of, working
from tests.support import COMMAND, degas, require, result_of, wait_for

LARGE = ["solve", *operator("Large"), "--workers", 0, "--tol", 0]


def limit_files(process, size):
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_run_outlasts_a_disk_that_is_full_for_a_while(launch, run):
    master = launch(*LARGE, "--task-seconds", 0.02, "--checkpoint-seconds", 0.1, "--out", run)
    wait_for(lambda: saved_updates(run))
    limit_files(master, 100_000)
    (warning,) = wait_for(lambda: status_of(run)["warnings"])
    assert "cannot write" in warning and "checkpoint.npz: File too large" in warning
    last_good = saved_updates(run)
    limit_files(master, resource.RLIM_INFINITY)
    wait_for(lambda: saved_updates(run) > last_good)


def test_a_full_disk_names_the_cause_and_keeps_the_last_checkpoint(tmp_path):
    """On a real file system of 10 MB, mounted where only this test's processes see it."""
    private = ["unshare", "--user", "--map-root-user", "--mount"]
    require(shutil.which("unshare") and not subprocess.call([*private, "true"]), "namespaces")
    script = """
        mkdir disk && mount -t tmpfs -o size=10m none disk || exit
        "$@" --max-updates 10; echo $?
        cat /dev/zero > disk/filler 2> /dev/null; truncate -s -100K disk/filler
        "$@" --max-updates 20; echo $?
        rm disk/filler
        "$@" --max-updates 30; echo $?
        cp disk/run/result.json .
    """
    command = [*COMMAND, *map(str, LARGE), "--resume", "--out", "disk/run"]
    done = subprocess.run(
        [*private, "sh", "-c", script, "sh", *command], capture_output=True, text=True
    )
    assert [line for line in done.stdout.splitlines() if line.isdigit()] == ["3", "1", "3"]
    (error,) = done.stderr.splitlines()
    assert "checkpoint.npz: No space left on device" in error
    assert result_of(tmp_path)["resumed_at"] == 10


def test_a_log_on_a_full_disk_does_not_end_a_run(launch, run):
    flags = [*operator("Steady"), "--workers", 1, "--task-seconds", 0.01, "--out", run]
    with Path("/dev/full").open("w") as full:
        master = launch("solve", *flags, stderr=full)
    os.kill(*working(run), signal.SIGKILL)  # which the master warns of
    assert ended(master)[0] == 0 and result_of(run)["warnings"]


def obey_permissions():
    """Root writes anywhere, unless it gives up CAP_DAC_OVERRIDE."""
    pr_capbset_drop, cap_dac_override = 24, 1
    ctypes.CDLL(None).prctl(pr_capbset_drop, cap_dac_override)


@pytest.mark.parametrize("used", [False, True], ids=["new", "resumed"])
def test_an_unwritable_folder_is_refused_before_any_work(run, used):
    flags = [*LARGE, "--max-updates", 1, "--resume", "--out", run]
    degas(*flags) if used else run.mkdir()
    run.chmod(0o555)
    done = degas(*flags, preexec_fn=obey_permissions)
    run.chmod(0o755)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert f"cannot write to {run}: Permission denied" in done.stderr


def test_a_truncated_checkpoint_is_named_and_the_one_before_is_used(run):
    flags = [*LARGE, "--resume", "--out", run, "--max-updates"]
    for limit in (10, 20):
        degas(*flags, limit)
    os.truncate(run / "checkpoint.npz", 1000)
    done = degas(*flags, 30)
    assert done.returncode == 3 and "checkpoint.npz is truncated or damaged" in done.stderr
    assert result_of(run)["resumed_at"] == 10
    for name in ("checkpoint.npz", "checkpoint.previous.npz"):
        os.truncate(run / name, 1000)
    done = degas(*flags, 40)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert "checkpoint.npz is truncated or damaged" in done.stderr


def test_no_damage_to_a_checkpoint_goes_unnoticed(tmp_path):
    """Cut short, or with one bit flipped: the state is the same, or an earlier one."""
    folder = RunFolder(tmp_path)
    for updates in (1, 2):
        state = {"x": np.full(3, float(updates)), "start": np.array(1.0)}
        save_checkpoint(folder, Checkpoint({}, {}, state, updates, 0.0, {0: updates}, []))
    good = folder.checkpoint.read_bytes()
    flipped = [
        good[:k] + bytes([good[k] ^ 1 << k % 8]) + good[k + 1 :] for k in range(0, len(good), 3)
    ]
    for damaged in [good[:length] for length in range(0, len(good), 31)] + flipped:
        folder.checkpoint.write_bytes(damaged)
        warnings = []
        loaded = load_checkpoint(folder, warnings.append)
        assert loaded.updates == (1 if warnings else 2)
        assert loaded.state["x"].tolist() == [loaded.updates] * 3 and loaded.state["start"] == 1
