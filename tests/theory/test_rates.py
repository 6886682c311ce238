"""The rates against reference values, against the recurrence that they bound, and each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from degas_zmq import InputError
from degas_zmq.theory.delays import Distribution, Growing, named, parse
from degas_zmq.theory.rates import Contraction

PAPER = Contraction(0.8, 20)
seeded = settings(derandomize=True, deadline=None, database=None)
operators = st.builds(Contraction, st.floats(0.05, 0.999), st.integers(1, 200))
histograms = st.lists(st.integers(0, 50), min_size=1, max_size=40).filter(any)


def distribution(counts):
    return Distribution(np.array(counts) / sum(counts))


@pytest.mark.parametrize(
    ("name", "rate", "bound", "expected"),
    [
        ("small", 0.98460630, 0.21196, 0.20939),
        ("uniform", 0.98674630, 0.26336, 0.25534),
        ("large", 0.98834053, 0.30950, 0.29678),
    ],
)
def test_reference_values(name, rate, bound, expected):
    delays = named(name, 20)
    assert round(PAPER.centralized_rate, 8) == 0.982
    assert round(PAPER.bounded_rate(20), 8) == 0.99095913
    assert round(PAPER.distribution_rate(delays), 8) == rate
    assert round(PAPER.distribution_rate(delays) ** 100, 5) == bound
    assert round(PAPER.expectation(delays, 100)[-1], 5) == expected


def test_the_ratios_that_the_paper_quotes():
    decay = np.log(PAPER.bounded_rate(20))
    assert decay / np.log(PAPER.arock_rate(20)) == pytest.approx(6.5, abs=0.1)
    assert np.log(PAPER.earlier_rate(20)) / decay == pytest.approx(2 / 21)


@seeded
@given(operators, histograms)
def test_rates_are_ordered_and_bound_the_recurrence(operator, counts):
    delays = distribution(counts)
    rate, longest = operator.distribution_rate(delays), delays.max_delay
    ordered = [operator.centralized_rate, rate, operator.bounded_rate(longest)]
    assert np.diff([*ordered, operator.arock_rate(longest), 1]).min() >= -1e-15
    assert (operator.expectation(delays, 80) <= rate ** np.arange(81) * (1 + 1e-10)).all()


@seeded
@given(operators, histograms, st.data())
def test_stochastically_larger_delays_give_a_slower_bound(operator, counts, data):
    shorter = [*counts, 0]
    source = data.draw(st.sampled_from(np.flatnonzero(shorter).tolist()))
    longer = shorter.copy()
    longer[source] -= 1
    longer[data.draw(st.integers(source + 1, len(counts)))] += 1
    rates = [operator.distribution_rate(distribution(c)) for c in (shorter, longer)]
    assert rates[0] <= rates[1] + 1e-15


def test_extremes():
    assert PAPER.distribution_rate(named("small", 0)) == PAPER.centralized_rate
    for sharp in Contraction(0.01, 1), Contraction(1e-200, 1):
        assert sharp.distribution_rate(named("uniform", 5000)) == sharp.bounded_rate(5000)


@seeded
@given(operators, st.floats(0.01, 0.9), st.floats(0.1, 1) | st.just(1.0), st.floats(1, 9))
def test_growing_delays(operator, eta, beta, gamma):
    delays, c, m = Growing(eta, beta, gamma), operator.modulus, operator.blocks
    V = [1.0]
    for k in range(150):
        V.append((1 - 1 / m) * V[k] + c**2 / m * V[max(k - int(eta * k**beta + gamma), 0)])
    bound = operator.growing_bound(delays, 150)
    assert (bound * (1 + 1e-9) + 1e-300 >= V).all()
    # The closed forms at the end of the proof, with their constants.
    k, p = np.arange(151), operator.growing_order(delays)
    if beta == 1:
        closed = -p * np.log(eta * (k + 1) / (gamma + 1))
    else:
        closed = -p * (k + gamma + 1) ** (1 - beta) - (gamma + 1) * np.log(
            operator.centralized_rate
        )
    assert (np.log(bound[bound > 0]) <= closed[bound > 0] + 1e-9).all()


def test_measured_delays(tmp_path):
    (tmp_path / "delays.csv").write_text("delay,count,format\n0,1,1\n3,3,1\n9,0,1\n")
    for path in tmp_path, tmp_path / "delays.csv":
        delays = parse(str(path))
        assert delays.probabilities.tolist() == [0.25, 0, 0, 0.75]
        assert (delays.max_delay, delays.mean_delay) == (3, 2.25)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "folder of a finished run"),
        (b"delay,count,format\n", "no updates"),
        (b"delay,count,format\n1,2,99\n", "format 1"),
        (b"delay,count,format\n-1,2,1\n", "out of range"),
        (b"delay,count,format\n1,2\n", "not a table"),
        (b"a,b\n1,2\n", "not a table"),
        (b"\xff\xfe\x00", "not a table"),
    ],
)
def test_bad_files(tmp_path, content, message):
    if content is not None:
        (tmp_path / "delays.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        parse(str(tmp_path))


@pytest.mark.parametrize(
    "text",
    ["small", "small:", "small:-1", "tiny:3", "growing:1,2", "growing:1,1,1", "large:" + "9" * 12],
)
def test_bad_models(text):
    with pytest.raises(InputError):
        parse(text)
