"""How local workers share the cores with their master."""

import os

import numpy as np
import pytest
import zmq

import degas_zmq as dz
from degas_zmq.transports.zeromq import dealer
from degas_zmq.transports.zeromq.addresses import Connection


def test_a_local_worker_gives_way_and_its_caller_is_left_alone():
    before = os.sched_getscheduler(0)
    result = dz.fixed_point(lambda x, block: [os.sched_getscheduler(0)], np.ones(1), workers=1)
    assert result.x[0] == (os.SCHED_BATCH if before == os.SCHED_OTHER else before)
    assert os.sched_getscheduler(0) == before


@pytest.mark.parametrize("eager", [False, True])
def test_only_an_eager_worker_polls_and_only_just_after_a_message(eager, tmp_path, monkeypatch):
    polls = []
    monkeypatch.setattr(dealer, "EAGER_SECONDS", 0.1)
    monkeypatch.setattr(os, "sched_yield", lambda: polls.append(None))
    with zmq.Context() as context, context.socket(zmq.ROUTER) as master:
        master.bind("tcp://127.0.0.1:0")
        channel = dealer.Dealer(Connection(endpoint=master.last_endpoint.decode()), eager=eager)
        assert channel.receive(0.01) is None and not polls
        channel.send(b"hello")
        master.send_multipart(master.recv_multipart())
        assert channel.receive(30) == b"hello"
        assert channel.receive(0.01) is None and bool(polls) == eager
        polls.clear()
        assert channel.receive(0.01) is None and not polls
        channel.close()
