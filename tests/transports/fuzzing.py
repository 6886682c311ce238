"""What any bytes at all may do to the decoder and to a master. Shared with the long fuzzer."""

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.fixed_point import find_fixed_point
from degas_zmq.engine.master import Master, Work
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.program import Run
from degas_zmq.engine.record import Record
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import RunError
from degas_zmq.transports import wire

JOB = m.Job(
    "regression", {"a": 1, "b": "c", "d": None}, m.File("data", 64, "ff"), [m.File("x", 1, "")]
)
PACKETS = [
    (m.Hello(0), ()),
    (m.Welcome(1, JOB, 0.5), ()),
    (m.Fetch(1, 8), ()),
    (m.Chunk(1, 8), (np.arange(5, dtype=np.uint8),)),
    (m.Ready(1, "node", 42), ()),
    (m.Define(1, 2, 0, "rows", {"x": 0.5}), (np.eye(2, dtype=np.float32), np.arange(3))),
    (m.Task(1, 3, 2, "update", 0, 0.1, 2.0), (np.zeros((0, 3)), np.array(7, np.int32))),
    (m.Result(1, 1), (np.array([1.0, 1.0]),)),
    (m.Result(1, 2), (np.array([1.0]),)),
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
    for preamble in ([PACKETS[4]], [PACKETS[4], PACKETS[7]]):  # during a sweep, and an update
        master = _master_after([*preamble, (message, arrays)])
        assert master.error is None or isinstance(master.error, RunError), master.error
        assert master.status is None or isinstance(message, m.Result | m.Failure)
        assert np.isfinite((master.state() or {}).get("iterate", 0)).all()
    return True


def _master_after(packets):
    operator = FunctionOperator(lambda x, block: x[block], np.zeros(2), 2)
    work = Work(JOB, lambda run: find_fixed_point(operator, run), np.zeros(64, np.uint8))
    master = Master(work, Run(Settings()), Record(), 1, 0.0)
    for packet in packets:
        master.receive(b"worker", *packet, 0.0)
        while (step := master.take_step()) is not None:
            master.resume(step(), 0.0)
    for _, *packet in master.outbox:
        wire.encode(*packet)
    return master
