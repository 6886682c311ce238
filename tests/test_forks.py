"""The suite's quick way to run the command cannot be told from a new interpreter."""

import os
import signal
import subprocess

import psutil
import pytest

from tests import forks
from tests.support import degas, require, wait_for

PROBE = """
import os, signal, sys, tempfile
print(os.getcwd(), tempfile.gettempdir(), os.environ["ONLY_HERE"], sys.argv, sys.path)
print(sorted(os.listdir("/proc/self/fd")), signal.getsignal(signal.SIGCHLD), flush=True)
print("é" * 100_000, end="\\r\\n", file=sys.stderr, flush=True)
"""
ENDINGS = {"os._exit(7)": 7, "os.kill(os.getpid(), 9)": -signal.SIGKILL, "1 / 0": 2}


@pytest.fixture(autouse=True)
def forking():
    require(forks.can_run(), "Linux")


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_fork_sees_and_says_what_a_new_process_does(tmp_path, ending):
    (tmp_path / "probe.py").write_text(PROBE + ending, encoding="utf-8")
    options = {"cwd": tmp_path, "env": os.environ | {"ONLY_HERE": "1", "TMPDIR": str(tmp_path)}}
    line = ["solve", "--operator", "probe:make", "--workers", "0"]
    forked, new = forks.run(line, 60, **options), degas(*line, fresh=True, **options)
    assert forked.returncode == new.returncode == ENDINGS[ending]
    assert (forked.stdout, forked.stderr) == (new.stdout, new.stderr)
    assert f"{tmp_path} {tmp_path} 1" in new.stdout + new.stderr


def test_what_acts_at_start_up_gets_a_new_process():
    assert not forks.can_run(env=os.environ | {"OMP_NUM_THREADS": "7"})
    assert not forks.can_run(preexec_fn=os.setsid)
    usual = os.umask(0o137)
    try:
        assert not forks.can_run()
    finally:
        os.umask(usual)


def test_a_command_that_overruns_is_killed(tmp_path):
    with pytest.raises(subprocess.TimeoutExpired):
        degas("worker", "absent", "--wait-seconds", 600, timeout=0.5, cwd=tmp_path)
    wait_for(lambda: all(p.info["cwd"] != str(tmp_path) for p in psutil.process_iter(["cwd"])))
