"""Running a whole process for its wall time or its peak memory."""

import compileall
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

import degas_zmq

DEGAS = str(Path(sys.executable).with_name("degas-zmq"))
# The peers' modules were compiled when they were installed; those of a checkout may not be.
compileall.compile_dir(Path(degas_zmq.__file__).parent, quiet=1)


@dataclass(frozen=True)
class Timing:
    seconds: float
    peak_bytes: int  # proportional set size of the process and its descendants, if sampled
    error: str | None


def timed(command, timeout=600.0, *, memory=False, env=None):
    """Sampling memory slows a process, so a run serves for the one figure or the other."""
    start, peak, ended = time.perf_counter(), 0, threading.Event()
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    process = subprocess.Popen([*map(str, command)], process_group=0, env=env, **streams)

    def watch():
        nonlocal peak
        while not ended.wait(0.02 if memory else 0.5):
            if time.perf_counter() - start > timeout:
                os.killpg(process.pid, signal.SIGKILL)
                return
            if memory:
                with suppress(psutil.Error):
                    family = [psutil.Process(process.pid)]
                    family += family[0].children(recursive=True)
                    peak = max(peak, sum(member.memory_full_info().pss for member in family))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        _, log = process.communicate()
        seconds = time.perf_counter() - start
    finally:
        ended.set()
        watcher.join()
        if process.poll() is None:  # Ctrl-C does not reach its group
            os.killpg(process.pid, signal.SIGKILL)
    if seconds > timeout:
        return Timing(seconds, peak, f"timed out at {timeout:.0f} s")
    last = (log.decode().strip().splitlines() or [f"status {process.returncode}"])[-1]
    return Timing(seconds, peak, f"failed: {last[:80]}" if process.returncode else None)


@contextmanager
def reporting_steal():
    """A virtual machine's host may withhold its cores. That hurts most where processes talk."""
    before = psutil.cpu_times()
    yield
    spent = {name: t - getattr(before, name) for name, t in psutil.cpu_times()._asdict().items()}
    stolen = spent.get("steal", 0.0)
    share = stolen and stolen / (stolen + spent["user"] + spent["nice"] + spent["system"])
    print(f"(the host withheld {share:.0%} of the processor time asked for)", flush=True)


def solve(flags, folder, **options):
    """`degas-zmq solve`, afresh in `folder`: its timing and its result.json."""
    timing = timed([DEGAS, "solve", *flags, "--out", folder, "--overwrite"], **options)
    if timing.error:
        raise RuntimeError(timing.error)
    return timing, json.loads(Path(folder, "result.json").read_text())
