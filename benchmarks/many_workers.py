"""Time to the answer with up to 1,024 workers, simulated from measured costs.

    python -m benchmarks.many_workers [PROBLEM] [--slowdown F]

The real master and workers run in virtual time. A task lasts the processor time that it takes here,
times `--slowdown` to stand for larger data. The master serves one message at a time, for the
processor time that it takes here plus the cost of its bytes on a socket.
"""

import argparse
import os
import time

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from degas_zmq.api.crew import InlineCrew
from degas_zmq.transports.storage import HeldStorage

from benchmarks.problems import PROBLEMS
from degas_zmq.api.regression import regression_work
from degas_zmq.api.work import make_worker
from degas_zmq.cli.solve import command
from degas_zmq.engine.program import Run
from degas_zmq.engine.settings import Settings
from degas_zmq.runs.config import Config
from degas_zmq.runs.regression import RegressionSubject
from degas_zmq.transports import wire
from degas_zmq.transports.simulated import Network, Simulator

REPEATS = 3  # the median is shown; the first run of all also pays for cold memory
LATENCY = 50e-6
SOCKET_SECONDS = 10e-6  # per message sent or received; `benchmarks.throughput` shows the total
BYTE_SECONDS = 1e-9  # a 10 Gbit/s link


class Costed(Simulator):
    def __init__(self, slowdown):
        super().__init__(network=Network(latency=LATENCY))
        self.slowdown = slowdown
        self.free_at = self.busy = 0.0

    def compute(self, node, task, packet):
        start = time.thread_time()
        replies = node.worker.receive(*packet)
        return replies, (time.thread_time() - start) * self.slowdown

    def arrive(self, name, data):
        self._occupy(SOCKET_SECONDS + BYTE_SECONDS * len(data))
        self.at(self.free_at, lambda: self._serve(name, data))

    def _serve(self, name, data):
        start = time.thread_time()
        self.master.receive(name, *wire.decode(data), self.now)
        if (step := self.master.take_step()) is not None:
            self.master.resume(step(), self.now)
        self._occupy(time.thread_time() - start)
        self._after_master()

    def _carry(self, node, packet, deliver):
        if deliver.func == self.arrive:
            return super()._carry(node, packet, deliver)
        self._occupy(SOCKET_SECONDS + BYTE_SECONDS * sum(array.nbytes for array in packet[1]))
        sent_at = self.free_at
        return super()._carry(node, packet, lambda got: self.at(sent_at, lambda: deliver(got)))

    def _occupy(self, seconds):
        self.free_at = max(self.free_at, self.now) + seconds
        self.busy += seconds * (self.master.started_at is not None)


def simulate(work, workers, slowdown):
    """The seconds to the answer, the updates, and the seconds in which the master was busy."""
    simulator = Costed(slowdown)
    master = InlineCrew().new_master(work, Run(Settings(min_workers=workers)))
    simulator.now = time.monotonic()
    simulator.set_master(master)
    for _ in range(workers):
        simulator.add_worker(make_worker(HeldStorage(work.data)))
    simulator.run()
    if master.status != "converged":
        raise SystemExit(f"{workers} workers: {master.status} ({master.error})")
    return master.record.seconds, master.record.updates, simulator.busy


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problem", nargs="?", default="cifar-logistic")
    parser.add_argument("--slowdown", type=float, default=1.0)
    arguments = parser.parse_args()
    flags = command.make_context("solve", PROBLEMS[arguments.problem].flags()).params
    subject = RegressionSubject(Config.from_values({k: v for k, v in flags.items() if v}))
    print("| workers | seconds | updates | master busy |\n| --- | --- | --- | --- |")
    with regression_work(subject.dataset.features, subject.plan, InlineCrew(), 0) as work:
        for workers in 1, 2, 4, 8, 16, 32, 64, 256, 1024:
            runs = [simulate(work, workers, arguments.slowdown) for _ in range(REPEATS)]
            seconds, updates, busy = sorted(runs)[REPEATS // 2]
            print(f"| {workers} | {seconds:.3f} | {updates} | {busy / seconds:.0%} |")


if __name__ == "__main__":
    main()
