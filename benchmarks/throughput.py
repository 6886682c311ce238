"""Round trips per second on empty tasks, against bare loops that do nothing else.

    python -m benchmarks.throughput [--workers N]

The bare loop and our master serve the same peers, which answer a task without computing. The bare
loop sends one fixed task and never looks at a reply. "Whole" is `dz.fixed_point` with real workers.
"""

import argparse
import asyncio
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq

import degas_zmq as dz
from degas_zmq.engine import messages as m
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.operator import Blocked
from degas_zmq.engine.program import Run, Stage, Updates
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.transports import wire
from degas_zmq.transports.mpi import PACKET, MpiMasterChannel, MpiWorkerChannel, World
from degas_zmq.transports.serving import serve
from degas_zmq.transports.zeromq.router import Router

TRIPS = 10_000
X0 = np.zeros(8)
TASK = wire.encode(m.Task(1, 1, 0, m.UPDATE, 0), (X0,))
STOP = wire.encode(m.Stop(1, "limit"), ())


def peer(send, receive):
    block = (X0[:1],)
    send(wire.encode(m.Hello(0), ()))
    while not isinstance(message := wire.decode(receive())[0], m.Stop):
        if isinstance(message, m.Task):
            send(wire.encode(m.Reply(message.session, message.id), block))
        else:
            send(wire.encode(m.Ready(message.session, "peer", os.getpid()), ()))


def master_rate(channel, workers):
    def program(run):
        yield Updates(Stage(None, Blocked(X0, 8)), TRIPS)

    run = Run(Settings(min_workers=workers))
    master = Master(Work(m.Job("empty"), program), run, Record(), 1, time.monotonic())
    asyncio.run(serve(master, channel, lambda now: None))
    return master.record.updates / master.record.seconds


def bare_router_rate(router, workers):
    for name, _ in [router.recv_multipart() for _ in range(workers)]:
        router.send_multipart([name, TASK])
    start = time.perf_counter()
    for trip in range(TRIPS + workers):
        name, _ = router.recv_multipart()
        router.send_multipart([name, TASK if trip < TRIPS else STOP])
    return TRIPS / (time.perf_counter() - start)


def bare_mpi_rate(world, workers):
    """Probing and yielding: blocking calls spin, and stall when ranks outnumber the cores."""
    comm, status, buffer = world.comm, world.status, bytearray(len(TASK))
    start = time.perf_counter()
    for trip in range(TRIPS + workers):
        while (message := comm.Improbe(tag=PACKET, status=status)) is None:
            os.sched_yield()
        message.Recv(buffer)
        comm.Send(TASK if trip < TRIPS else STOP, status.source, PACKET)
    return TRIPS / (time.perf_counter() - start)


def over_zmq(loop, workers):
    with tempfile.TemporaryDirectory() as folder:
        endpoint = f"ipc://{folder}/master"
        for _ in range(workers):
            if os.fork() == 0:
                dealer = zmq.Context().socket(zmq.DEALER)
                dealer.connect(endpoint)
                peer(dealer.send, dealer.recv)
                os._exit(0)
        if loop == "bare":
            router = zmq.Context().socket(zmq.ROUTER)
            router.bind(endpoint)
            rate = bare_router_rate(router, workers)
        else:
            router = Router(endpoint)
            rate = master_rate(router, workers)
        for _ in range(workers):
            os.wait()
        router.close()
    return rate


def over_mpi(loop, workers):
    world, rate = World(), None
    world.comm.Barrier()
    if world.rank:
        line = MpiWorkerChannel(world)
        peer(line.send, lambda: line.receive(60))
    elif loop == "bare":
        rate = bare_mpi_rate(world, workers)
    else:
        rate = master_rate(MpiMasterChannel(world), workers)
    world.part()
    return rate


def whole(transport, workers):
    # x + 1 has no fixed point, so the run goes on to its limit.
    options = {"max_updates": TRIPS, "workers": workers, "transport": transport}
    result = dz.fixed_point(lambda x, block: x[block] + 1, X0, 8, **options)
    first = transport == "zmq" or sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0
    return result.updates / result.seconds if first else None


def rate_of(transport, loop, workers):
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", workers + 1] * (transport == "mpi")
    flags = ["--workers", workers, "--only", transport, loop]
    command = [*launcher, sys.executable, "-m", __spec__.name, *flags]
    return float(subprocess.check_output([*map(str, command)]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--only", nargs=2, help="zmq or mpi, then bare, master or whole; run here")
    arguments = parser.parse_args()
    workers = arguments.workers
    if arguments.only:
        transport, loop = arguments.only
        over = over_zmq if transport == "zmq" else over_mpi
        if rate := whole(transport, workers) if loop == "whole" else over(loop, workers):
            print(rate)
        return
    cases = [
        (transport, loop) for transport in ("zmq", "mpi") for loop in ("bare", "master", "whole")
    ]
    from benchmarks.timing import reporting_steal

    with reporting_steal():
        rounds = [
            {case: rate_of(*case, workers) for case in cases} for _ in range(arguments.repeats)
        ]
    for transport, loop in cases:
        line = (
            f"{transport} {loop:7}{statistics.median(r[transport, loop] for r in rounds):8,.0f}/s"
        )
        for base in dict.fromkeys([transport, "zmq"] * (loop != "bare")):
            shares = [r[transport, loop] / r[base, "bare"] for r in rounds]
            spread = f"({min(shares):.0%} to {max(shares):.0%})"
            line += f"  {statistics.median(shares):.0%} {spread} of bare {base}"
        print(line)


if __name__ == "__main__":
    main()
