"""Each kind of solver behind one interface: `run(tol, limit)` gives a `Run`, or raises `Ended`."""

import json
import os
import queue
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array, load_npz

from benchmarks import ours
from benchmarks.problems import data_folder
from benchmarks.timing import DEGAS, timed

START_SECONDS = 300  # for a peer to import, read and convert


@dataclass(frozen=True)
class Run:
    answer: object  # in the layout of benchmarks/judge.py
    fit: float | None = None  # seconds of the fit alone
    whole: float | None = None  # seconds of a process that reads the file and fits once


class Ended(Exception):
    """A solver failed."""


class TimedOut(Ended):
    """A solver was ended at its limit."""


class Runner:
    startup = 0.0  # seconds of the whole process that `limit` does not cover

    def run(self, tol, limit):
        raise NotImplementedError

    def close(self):
        """The next run is in a fresh process."""

    def peak_bytes(self, tol):
        return timed(self.command(tol), memory=True).peak_bytes

    def command(self, tol):
        raise NotImplementedError

    def _whole(self, tol, limit):
        timing = timed(self.command(tol), limit)
        if timing.error:
            raise (TimedOut if timing.seconds > limit else Ended)(timing.error)
        return timing.seconds


class OurFit(Runner):
    def __init__(self, reference, workers):
        self.fit = ours.fitter(reference.problem, reference.data, workers)

    def run(self, tol, limit):
        start = time.perf_counter()
        fitted = self.fit(tol)
        seconds = time.perf_counter() - start
        return Run(fitted.answer(), fit=seconds)


class OurCommand(Runner):
    def __init__(self, reference, scratch):
        self.reference, self.folder = reference, scratch / "run"

    def command(self, tol):
        shutil.rmtree(self.folder, ignore_errors=True)
        return [DEGAS, "solve", *self.reference.problem.flags(), "--tol", tol, "--out", self.folder]

    def run(self, tol, limit):
        seconds, reference = self._whole(tol, limit), self.reference
        return Run(
            ours.stored_answer(self.folder, reference.problem, reference.data), whole=seconds
        )


class LiblinearProgram(Runner):
    """It reads its file twice, so a compressed one is unpacked first."""

    def __init__(self, reference, scratch):
        self.reference, self.scratch = reference, scratch

    @staticmethod
    def solves(p):
        plain = p.loss == "logistic" and not (p.l2 or p.intercept or p.path)
        return plain and p.is_libsvm and not p.python_peers_only

    def command(self, tol):
        script = 'gzip -dcf "$1" > "$2/x" && liblinear-train -q -s 6 -c "$3" -e "$4" "$2/x" "$2/w"'
        problem = self.reference.problem
        cost = 1 / (len(self.reference.data.y) * problem.l1)
        return ["sh", "-c", script, "sh", problem.location, self.scratch, repr(cost), tol]

    def run(self, tol, limit):
        seconds = self._whole(tol, limit)
        head, weights = (self.scratch / "w").read_text().split("\nw\n")
        sign = float(head.split("label ")[1].split()[0])
        return Run(csr_array(sign * np.array([[*weights.split(), 0]], float)), whole=seconds)


class Served(Runner):
    """A peer under benchmarks/serving.py. Its first fit gives the whole process's time.

    That time ends with the fit, so it leaves out the saving and the exit that ours includes.
    """

    def __init__(self, python, peer, name, l1, scratch):
        self.folder = scratch / peer
        self.folder.mkdir(exist_ok=True)
        # It changes its working folder, after which relative paths would miss.
        places = [f"PYTHONPATH={Path(__file__).resolve().parents[1]}"]
        places += [f"DEGAS_DATA={data_folder().resolve()}"]
        self.arguments = ["env", *places, python, "-P", "-m", "benchmarks.serving"]
        self.arguments += [peer, name, repr(l1), str(self.folder)]
        self.process = None

    def command(self, tol):
        return ["sh", "-c", 'echo "$0" | "$@"', tol, *self.arguments]

    def start(self):
        with (self.folder / "log").open("w") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            began = time.monotonic()
            self.process = subprocess.Popen(self.arguments, **pipes, text=True, process_group=0)
        self.replies, self.is_fresh = queue.SimpleQueue(), True
        threading.Thread(target=_forward, args=(self.process.stdout, self.replies)).start()
        ready = self._reply(START_SECONDS)
        self.startup = ready["time"] - began - ready["excused"]

    def run(self, tol, limit):
        if self.process is None:
            self.start()
        print(tol, file=self.process.stdin, flush=True)
        seconds = self._reply(limit)["seconds"]
        self._reply(START_SECONDS)
        whole, self.is_fresh = self.startup + seconds if self.is_fresh else None, False
        return Run(load_npz(self.folder / "answer.npz"), seconds, whole)

    def close(self):
        if self.process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process.stdin.close()
            self.process = None

    def _reply(self, limit):
        try:
            line = self.replies.get(timeout=limit)
        except queue.Empty:
            self.close()
            raise TimedOut(f"timed out at {limit:.3g} s") from None
        if not line:
            self.close()
            lines = (self.folder / "log").read_text().strip().splitlines()
            raise Ended(f"failed: {' '.join(lines[-3:])[-300:]}")
        return json.loads(line)


def _forward(stream, lines):
    with stream:
        for line in stream:
            lines.put(line)
    lines.put("")


@cache
def installed(package, pythons):
    """The first of the interpreters that has `package`, and its version there; or None."""
    script = f"from importlib.metadata import version; print(version({package!r}))"
    commands = {python: [python, "-c", script] for python in pythons}
    if package == "glmnet":  # its data is read by any Python with pandas
        commands = {pythons[0]: ["Rscript", "-e", 'cat(format(packageVersion("glmnet")))']}
    for python, command in commands.items():
        if shutil.which(command[0]):
            result = subprocess.run(command, capture_output=True, text=True)
            if not result.returncode:
                return python, result.stdout.strip()
    return None
