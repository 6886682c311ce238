"""Kills a master in the middle of a checkpoint, again and again, and resumes it each time.

    python killer.py TIMES RUN [options of solve]

Each master is a fork of this process, which saves the imports. It prints a line of JSON per kill.
"""

import json
import os
import random
import signal
import sys
import time
from importlib import import_module
from pathlib import Path

import numpy as np

from degas_zmq.cli import main


def start_master(run, options):
    if pid := os.fork():
        return pid
    sys.argv[1:] = [
        "solve",
        "--resume",
        "--out",
        str(run),
        "--checkpoint-seconds",
        "0.01",
        *options,
    ]
    return main()


def wait_until(condition, pid):
    while not condition():
        if os.waitpid(pid, os.WNOHANG)[0]:
            sys.exit("the master did not resume")
        time.sleep(0.0002)


def stamp(path):
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def kill_once(run, options, dice):
    checkpoint, draft = run / "checkpoint.npz", run / ".checkpoint.npz.tmp"
    earlier, abandoned = stamp(checkpoint), stamp(draft)
    pid = start_master(run, options)
    wait_until(lambda: stamp(draft) not in (None, abandoned) or stamp(checkpoint) != earlier, pid)
    began = time.monotonic()
    wait_until(lambda: stamp(checkpoint) != earlier, pid)
    writing, earlier = time.monotonic() - began, stamp(checkpoint)
    wait_until(lambda: draft.exists() or stamp(checkpoint) != earlier, pid)
    time.sleep(dice.uniform(0, 1.3 * writing))
    os.kill(pid, signal.SIGKILL)
    os.waitpid(pid, 0)
    with np.load(checkpoint) as stored:
        updates = int(dict(stored)["updates"])  # reading every array checks its CRC
    resumed_at = json.loads((run / "status.json").read_text())["resumed_at"]
    return {"resumed_at": resumed_at, "updates": updates, "mid_write": draft.exists()}


if __name__ == "__main__":
    import_module("degas_zmq.cli.running")
    dice = random.Random(0)
    for _ in range(int(sys.argv[1])):
        print(json.dumps(kill_once(Path(sys.argv[2]), sys.argv[3:], dice)), flush=True)
