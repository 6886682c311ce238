"""Operators for `--operator`. The fixed point of each is 2 everywhere."""

import ctypes
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from degas_zmq import Operator


class Steady(Operator):
    def __init__(self, size=8, modulus=0.8):
        super().__init__(np.zeros(size), min(size, 4))
        self.modulus = modulus

    def apply(self, i, x):
        return 2 + self.modulus * ((x[self.blocks[i]] + x.mean()) / 2 - 2)


class Large(Steady):
    """Its checkpoints take a while to write."""

    def __init__(self):
        super().__init__(size=100_000, modulus=0.999)


class Raising(Steady):
    def apply(self, i, x):
        raise KeyError("no such sample")


class Crashing(Steady):
    def apply(self, i, x):
        os.kill(os.getpid(), signal.SIGKILL)


class Endless(Steady):
    """Starts a process, notes its id in the working folder, and never returns."""

    def apply(self, i, x):
        child = subprocess.Popen(
            ["sleep", "60"], stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT
        )
        Path(f"{child.pid}.child").touch()
        time.sleep(3600)


class Stuck(Steady):
    def apply(self, i, x):
        Path("stuck").touch()
        time.sleep(3600)


class Gripping(Steady):
    """Its first task holds the interpreter's lock for two seconds."""

    gripped = False

    def apply(self, i, x):
        if not self.gripped:
            self.gripped = True
            ctypes.PyDLL(None).sleep(2)
        return super().apply(i, x)


class CountingThreads(Steady):
    def apply(self, i, x):
        (threads,) = {pool["num_threads"] for pool in threadpool_info()}
        Path(f"{threads}.threads").touch()
        return super().apply(i, x)


class Late(Steady):
    """Takes as long to load as the file `hold` exists."""

    def __init__(self):
        while Path("hold").exists():
            time.sleep(0.02)
        super().__init__()
