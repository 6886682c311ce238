"""What any bytes at all may do to the decoder and to a master. Shared with the long fuzzer."""

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.fixed_point import find_fixed_point
from degas_zmq.engine.holdings import digest_of
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.program import Reports, Run, Sweep
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError, RunError
from degas_zmq.transports import wire
from degas_zmq.transports.simulated_nodes import SimulatedSupply

JOB = m.Job("regression", {"a": 1, "b": "c", "d": None})
REPORT = np.frombuffer(b"report", np.uint8)
INVENTORY = (np.array([0]), np.array([digest_of(b"report")]))
READY = (m.Ready(1, "node", 42), ())
RESIDUAL = (m.Reply(1, 1), (np.array([1.0, 1.0]),))
SIGHTED = (m.Ready(1, "node", 42, "place", 1_000, True), (np.arange(0), np.arange(0)))
BLIND = (m.Ready(1, "node", 42, "place", 1_000, False), (np.arange(0), np.arange(0)))
HOLDING = (m.Ready(1, "node", 42, "place", 1_000, True), INVENTORY)
LOADED = (m.Stored(1, 1, digest_of(b"report")), (REPORT,))
PACKETS = [
    (m.Hello(0), ()),
    (m.Welcome(1, JOB, 0.5, True), (np.arange(5, dtype=np.uint8),)),
    READY,
    HOLDING,
    LOADED,
    (m.Stored(1, 1, None, 8), ()),
    (m.Missing(1, 2), INVENTORY),
    (m.Failure(1, 1, "cause", "traceback", False, True, False), ()),
    (m.Define(1, 2, 0, "rows", {"x": 0.5}), (np.eye(2, dtype=np.float32), np.arange(3))),
    (m.Task(1, 3, 2, "update", 0, 0.1, 2.0), (np.zeros((0, 3)), np.array(7, np.int32))),
    RESIDUAL,
    (m.Reply(1, 2), (np.array([1.0]),)),
    (m.Failure(1, 0, "cause", "traceback"), ()),
    (m.Beat(1, True), ()),
    (m.Alive(1, 3), ()),
    (m.Lacking(1, 1), ()),
    (m.Stop(1, "converged"), ()),
]


def corpus():
    return [wire.encode(*packet) for packet in PACKETS]


def exercise(data):
    """Returns whether `data` is a packet. Raises if the decoder or a master mishandles it."""
    try:
        message, arrays = wire.decode(data)
    except wire.Malformed:
        return False
    assert all(array.flags.aligned and array.tobytes() in data for array in arrays)
    wire.decode(wire.encode(message, arrays))
    expected = InputError | RunError if getattr(message, "bad_input", False) else RunError
    for preamble in ([READY], [READY, RESIDUAL]):  # during a sweep, and an update
        master = _master_after(_operator_work(), [*preamble, (message, arrays)])
        assert master.error is None or isinstance(master.error, expected), master.error
        assert master.status is None or isinstance(message, m.Reply | m.Failure)
        assert np.isfinite((master.state() or {}).get("iterate", 0)).all()
    if isinstance(message, m.FROM_MASTER):
        return True
    # As a newcomer, and during a load, a transfer and a sweep
    for preamble in ([], [SIGHTED], [BLIND], [SIGHTED, LOADED]):
        master = _master_after(_sharded_work(), [*preamble, (message, arrays)])
        assert master.error is None or isinstance(master.error, RunError | InputError), master.error
        may_end = m.Reply | m.Failure | m.Ready | m.Stored | m.Missing
        assert master.status is None or isinstance(message, may_end)
    return True


def _operator_work():
    operator = FunctionOperator(lambda x, block: x[block], np.zeros(2), 2)
    return Work(JOB, lambda run: find_fixed_point(operator, run))


def _sharded_work():
    def program(run):
        while (yield Reports()):
            pass
        yield Sweep(None, "sum", [(), ()], [None, None], needs=[1, 1], summed=True)

    source = SimulatedSupply([100], lambda shard: ([REPORT], b"report"), chunk_bytes=8)
    return Work(JOB, program, supply=source)


def _master_after(work, packets):
    master = Master(work, Run(Settings()), Record(), 1, 0.0)
    for packet in packets:
        master.receive(b"worker", *packet, 0.0)
        while (step := master.take_step()) is not None:
            master.resume(step(), 0.0)
    for _, *packet in master.outbox:
        wire.encode(*packet)
    return master
