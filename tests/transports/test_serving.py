"""Who serves the workers: the event loop, or the method's thread between its steps."""

import threading

import numpy as np
import pytest

from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import UPDATE, Define
from degas_zmq.engine.program import Context, Run, Stage, Sweep, Updates
from degas_zmq.engine.settings import Settings
from degas_zmq.launch.pickles import SharedPickle
from degas_zmq.launch.work import operator_work
from degas_zmq.launch.zmq import ZmqPool
from degas_zmq.transports import wire
from tests.engine.pair import halving
from tests.support import wait_for

OPERATOR = halving()
JOB = operator_work(OPERATOR).job


@pytest.fixture
def pool():
    with ZmqPool(2, SharedPickle(OPERATOR)) as pool:
        yield pool


def master_of(pool, program):
    return pool.new_master(Work(JOB, program), Run(Settings(worker_timeout=2)))


def sweep(value=0.0, context=None):
    return Sweep(context, UPDATE, [(np.full(4, value),)] * 2, [(1,)] * 2, summed=True)


def test_the_method_serves_its_short_commands_and_the_loop_still_watches(pool):
    senders, watchers, send = [], [], pool.router.send
    pool.router.send = lambda *packet: senders.append(threading.current_thread()) or send(*packet)

    def program(run):
        value = 0
        while value < 200 or len(watchers) < 3:
            [(total,)] = yield sweep(value)
            assert total == 2 * (value / 2 + 1)
            value += 1
        return senders.count(threading.current_thread()) > len(senders) / 2

    master = master_of(pool, program)
    pool.run(master, lambda now: watchers.append(threading.current_thread()))
    assert (master.status, master.error) == ("converged", None)
    assert set(watchers) == {threading.current_thread()}


def test_workers_are_answered_during_a_long_step(pool):
    def program(run):
        for _ in range(2):
            yield sweep()
            sent = master.record.bytes_sent
            wait_for(lambda sent=sent: master.record.bytes_sent > sent)
        return True

    master = master_of(pool, program)
    pool.run(master, lambda now: None)
    assert (master.status, master.error) == ("converged", None)


def test_a_stage_that_keeps_running_is_served_during_a_step(pool):
    def program(run):
        yield Updates(Stage(None, OPERATOR), 4, keep_running=True)
        wait_for(lambda: master.record.updates > run.updates + 50)
        return True

    master = master_of(pool, program)
    pool.run(master, lambda now: None)
    assert (master.status, master.error) == ("converged", None)


def test_an_error_of_the_transport_on_the_methods_thread_fails_the_run(pool):
    def program(run):
        yield sweep()
        pool.router.receive = lambda linger: 1 / 0
        yield sweep()

    master = master_of(pool, program)
    pool.run(master, lambda now: None)
    assert master.status == "failed" and isinstance(master.error, ZeroDivisionError)


def test_a_context_is_encoded_once_for_all_workers(pool, monkeypatch):
    encoded, encode = [], wire.encode
    monkeypatch.setattr(wire, "encode", lambda *p: encoded.append(type(p[0])) or encode(*p))

    def program(run):
        yield sweep(context=Context(JOB.kind, JOB.params))
        return len(master.roster.peers) == 2

    master = master_of(pool, program)
    pool.run(master, lambda now: None)
    assert master.status == "converged" and encoded.count(Define) == 1
