"""The encoding of packets, and the decoder under seeded fuzzing."""

import pickle
import tracemalloc
from random import Random
from typing import get_args

import msgspec
import numpy as np
import pytest

from degas_zmq.engine import messages as m
from degas_zmq.errors import RunError
from degas_zmq.transports import wire
from tests.transports.fuzzing import PACKETS, corpus, exercise

# MessagePack that announces 2³² − 1 elements or bytes, the extreme integers, NaN and infinity.
TOKENS = [
    *(bytes([marker]) + b"\xff" * 4 for marker in (0xDD, 0xDF, 0xDB, 0xC6, 0xC9, 0xCE)),
    *(b"\xcf" + b"\xff" * 8, b"\xd3\x80" + bytes(7), b"\xcb\x7f\xf8" + bytes(6)),
    *(b"\x91" * 3_000, b"\x81\xa1a" * 2_000, b"\xa2\xff\xfe", b"\x7f\xf0"),
]


def packet(message, layouts, arrays=b""):
    opening = wire.PREFIX + (8 + len(arrays)).to_bytes(4, "little")
    return opening + arrays + msgspec.msgpack.encode([message, layouts])


def test_every_message_survives_the_wire():
    assert {type(message) for message, _ in PACKETS} == set(get_args(m.Message))
    for message, arrays in PACKETS:
        decoded, received = wire.decode(wire.encode(message, arrays))
        assert decoded == message
        for sent, array in zip(arrays, received, strict=True):
            np.testing.assert_array_equal(array, sent, strict=True)


@pytest.mark.parametrize(
    "array",
    [np.arange(12.0).reshape(3, 4).T, np.arange(9.0)[::-2], np.arange(3, dtype=">f8"), [True]],
    ids=["transposed", "strided", "big-endian", "list"],
)
def test_any_layout_arrives_with_its_values(array):
    (received,) = wire.decode(wire.encode(m.Reply(1, 1), (array,)))[1]
    np.testing.assert_array_equal(received, array)


def test_the_bytes_of_version_3_do_not_change():
    header = b"\x92\x94\xa5Reply\x05\x09\xc0\x91\x92\xa2f8\x91\x01"
    expected = b"DZ\x03\x00\x10\x00\x00\x00" + bytes(6) + b"\xf0?" + header
    assert wire.encode(m.Reply(5, 9), (np.ones(1),)) == expected


@pytest.mark.parametrize(
    "data",
    [
        b"",
        wire.PREFIX,
        wire.PREFIX + b"\xff" * 4,
        pickle.dumps(m.Hello(0)),
        packet(["Import", 1, "os"], []),
        packet(["Hello", 0], [], bytes(8)),
        packet(["Hello", 0], []) + b"surplus",
        packet(["Reply", 1, 1], [["f8", [1]]]),
        packet(["Reply", 1, 1], [["O", [1]]], bytes(8)),
        packet(["Reply", 1, 1], [["f8", [1]]], bytes(7)),
        packet(["Reply", 1, 1], [["f8", [-1]]], bytes(8)),
        packet(["Reply", 1, 1], [["f8", [2**30] * 8]], bytes(8)),
        packet(["Reply", 1, 1], [["f8", [0, *[2**30] * 7]]]),
        packet(["Reply", 1, 1], [["f8", [0]]] * 65),
        packet(["Stored", 1, 1, None, -1], []),
        packet(["Task", 1, 1, 0, "update", 0, float("nan")], []),
        packet(["Hello", 0, bytes(wire.MAX_HEADER_BYTES)], []),
    ],
    ids=lambda data: repr(data)[:60],
)
def test_what_is_not_a_packet_is_malformed(data):
    with pytest.raises(wire.Malformed):
        wire.decode(data)


def test_no_part_of_a_packet_is_a_packet():
    for data in corpus():
        for end in range(len(data)):
            with pytest.raises(wire.Malformed):
                wire.decode(data[:end])


def test_another_version_is_named():
    with pytest.raises(wire.WrongVersion, match="speaks protocol 1 and this one 3"):
        wire.decode(b"DZ\x01anything")


def test_what_cannot_be_received_is_not_sent():
    with pytest.raises(RunError, match="too large"):
        wire.encode(m.Reply(1, 1), (np.broadcast_to(0.0, 2**28),))
    with pytest.raises(RunError, match="64 arrays"):
        wire.encode(m.Reply(1, 1), (np.zeros(1),) * 65)


def mutated(random, samples):
    data = bytearray(random.choice(samples))
    for _ in range(random.choice([1, 1, 2, 5])):
        start = random.randrange(len(data) + 1)
        other = random.choice(samples)
        data[start : start + random.choice([0, 1, 1, 1, 4, 100])] = random.choice(
            [b"", random.randbytes(1), random.choice(TOKENS), other[random.randrange(len(other)) :]]
        )
    return bytes(data)


@pytest.mark.parametrize("seed", range(3))
def test_mutated_packets_cause_no_crash_and_no_large_allocation(seed):
    random, samples = Random(seed), corpus()
    assert all(map(exercise, samples))
    tracemalloc.start()
    try:
        packets = sum(exercise(mutated(random, samples)) for _ in range(10_000))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 200 < packets < 5_000 and peak < 20e6
