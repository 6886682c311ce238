"""Round trips per second on empty tasks, against bare loops that do nothing else.

    python -m benchmarks.throughput [--workers N]

A bare loop passes messages of the same size, and neither side looks at them.
Ours is the whole product: the asyncio master, the engine, and real workers.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TRIPS = 40_000
MESSAGE = bytes(128)


def ours(workers, transport):
    import numpy as np

    import degas_zmq as dz

    # x + 1 has no fixed point, so the run goes on to its limit.
    options = {"max_updates": TRIPS, "workers": workers, "transport": transport}
    result = dz.fixed_point(lambda x, block: x[block] + 1, np.zeros(8), 8, **options)
    return result.updates / result.seconds


def bare_zmq(workers):
    import zmq

    with tempfile.TemporaryDirectory() as folder:
        endpoint = f"ipc://{folder}/bare"
        for _ in range(workers):
            if os.fork() == 0:
                dealer = zmq.Context().socket(zmq.DEALER)
                dealer.connect(endpoint)
                message = MESSAGE
                while message:
                    dealer.send(message)
                    message = dealer.recv()
                os._exit(0)
        with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
            router.bind(endpoint)
            for frames in [router.recv_multipart() for _ in range(workers)]:
                router.send_multipart(frames)
            start = time.perf_counter()
            for _ in range(TRIPS):
                router.send_multipart(router.recv_multipart())
            rate = TRIPS / (time.perf_counter() - start)
            for _ in range(workers):
                router.send_multipart([router.recv_multipart()[0], b""])
            for _ in range(workers):
                os.wait()
    return rate


def bare_mpi(workers):
    """Probing and yielding: blocking calls spin, and stall when ranks outnumber the cores."""
    from mpi4py import MPI

    comm, status, buffer = MPI.COMM_WORLD, MPI.Status(), bytearray(MESSAGE)

    def receive():
        while (message := comm.Improbe(status=status)) is None:
            os.sched_yield()
        message.Recv(buffer)

    comm.Barrier()
    start = time.perf_counter()
    if comm.rank:
        while status.tag != 1:
            comm.Send(buffer, 0)
            receive()
    else:
        for trip in range(TRIPS + workers):
            receive()
            comm.Send(buffer, status.source, tag=int(trip >= TRIPS))
    return TRIPS / (time.perf_counter() - start)


LOOPS = {
    "bare ROUTER": bare_zmq,
    "ours, ZeroMQ": lambda workers: ours(workers, "zmq"),
    "bare MPI": bare_mpi,
    "ours, MPI": lambda workers: ours(workers, "mpi"),
}


def rate_of(loop, workers):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", workers + 1] * ("MPI" in loop)
    command = [*launcher, sys.executable, "-m", __spec__.name, "--workers", workers, "--loop", loop]
    return float(subprocess.check_output([*map(str, command)]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--loop", choices=LOOPS, help="run just this one, in this process")
    arguments = parser.parse_args()
    if arguments.loop:
        rate = LOOPS[arguments.loop](arguments.workers)
        if "MPI" not in arguments.loop or sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
            print(rate)
        return
    rounds = [
        [rate_of(loop, arguments.workers) for loop in LOOPS] for _ in range(arguments.repeats)
    ]
    rates = dict(zip(LOOPS, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    for loop, rate in rates.items():
        share = f", {rate / rates['bare MPI']:.0%} of bare MPI" if loop == "ours, MPI" else ""
        print(f"{loop:14}{rate:9,.0f}/s  {rate / rates['bare ROUTER']:.0%} of bare ROUTER{share}")


if __name__ == "__main__":
    main()
