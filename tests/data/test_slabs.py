"""Slabs, their settlement, and the digests of their values."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from degas_zmq.data import catalog, threads
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.shards.blocks import shuffled
from degas_zmq.data.shards.settlement import Settlement
from degas_zmq.data.shards.sums import Means
from degas_zmq.data.values.arrays import as_matrix
from degas_zmq.data.values.codes import count_codes, recoded
from degas_zmq.data.values.narrowing import SOURCE_TYPES, narrowest
from degas_zmq.errors import InputError
from tests.data.helpers import assembled, converted, dense, load, saved, slab_matrix
from tests.glm.plans import open_arrays

BYTES = np.random.default_rng(0).integers(0, 256, (300, 21))
MATRICES = {
    "uint8": (BYTES.astype(np.uint8), "uint8"),
    "whole floats": (BYTES.astype(float), "uint8"),
    "by columns": (np.asfortranarray(BYTES - 1), "float32"),
    "strided": ((BYTES / 3)[::-1, ::2], "float64"),
    "long integers": (BYTES + 2**24, "float64"),
    "sparse": (scipy.sparse.csr_array(BYTES * (BYTES > 250)), "float64"),
    "sparse and wide": (
        scipy.sparse.csr_array(([1.5, 2], ([0, 7], [99_999, 5])), (9, 10**5)),
        "float64",
    ),
}


@pytest.mark.parametrize("one_slab", [True, False])
@pytest.mark.parametrize("kind", MATRICES)
def test_arrays_come_back_from_their_slabs(monkeypatch, kind, one_slab):
    X, dtype = MATRICES[kind]
    if not one_slab:
        monkeypatch.setattr(catalog, "ONE_SLAB_BYTES", 30 if "wide" in kind else 1_000)
    rows = np.arange(X.shape[0])
    found = open_arrays(as_matrix(X), np.array([rows / 7, -rows]), (rows + 1) / 2, seed=3)
    result = assembled(found)
    assert_array_equal(dense(result.features), dense(as_matrix(X)))
    assert_array_equal(result.weights, (rows + 1) / 2)
    assert (len(result.slabs) == 1) == one_slab
    for slab in result.slabs:
        assert_array_equal(slab.targets[1], -(slab.first + slab.order))
    assert result.slabs[0].blocks[0].values.dtype == dtype
    for size, [buffer] in zip(found.sizes, converted(found)[1], strict=True):
        assert len(buffer) <= size


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "neither": lambda X: np.repeat(X, 2, axis=1)[::-1, ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", SOURCE_TYPES, ids=str)
def test_every_type_and_layout_is_stored_exactly(monkeypatch, dtype, layout):
    """The shapes end in part of a tile, of a band and of a thread's share."""
    monkeypatch.setattr(threads, "THREAD_VALUES", 1_000)
    for shape in (130, 4_200), (17_000, 3):
        X = np.random.default_rng(0).integers(0, 128, shape).astype(dtype)
        for last, stored in (127, "uint8"), (-1, "float32"), (2**24 + 1, "float64"):
            if np.array(last).astype(dtype).item() != last:
                continue
            X[-1, -1] = last
            given = LAYOUTS[layout](X)
            result = assembled(open_arrays(given, np.zeros((1, len(X))), None, seed=0))
            assert result.slabs[0].blocks[0].values.dtype == stored
            assert_array_equal(result.features, given)


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        *[(value, "uint8") for value in (-0.0, 255.0)],
        *[(value, "float32") for value in (0.5, 256.0, 254.75, 2.0**-149, 2.0**100)],
        *[(value, "float64") for value in (1 + 2.0**-52, 5e-324, 1e39, np.inf, np.nan)],
    ],
)
def test_one_value_decides_the_type(value, stored):
    for place in 0, 1_500, 2_002:
        values = np.ones(2_003)
        values[place] = value
        assert narrowest(values, threads=2) == stored


@pytest.mark.parametrize("wrap", [np.float32, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_callers_matrix_must_be_finite(wrap, value):
    X = BYTES.astype(float)
    X[299, 20] = value
    with pytest.raises(InputError, match="row 299, column 20"):
        open_arrays(as_matrix(wrap(X)), np.zeros((1, 300)), None, seed=0)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "i8"])
@pytest.mark.parametrize("levels", [256, 257, 70_000])
def test_codes_are_counted_and_recoded_as_by_numpy(dtype, levels):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, min(levels, np.iinfo(dtype).max + 1), 2_000).astype(dtype)[::2]
    places = rng.permutation(levels)
    assert_array_equal(count_codes(codes, levels), np.bincount(codes, minlength=levels))
    assert_array_equal(recoded(codes, places, levels), places[codes])
    for wrong in np.int8(-1), np.int32(levels):
        with pytest.raises(IndexError):
            count_codes(np.array([0, wrong], wrong.dtype), levels)


def test_the_shuffle_is_fixed_and_even():
    def fisher_yates(count, seed, stream):
        def mix(z):
            z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
            z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
            return z ^ z >> 31

        golden, order = 0x9E3779B97F4A7C15, []
        state = mix((mix(seed + golden) + stream) % 2**64)
        for i in range(count):
            state = (state + golden) % 2**64
            other = mix(state) * (i + 1) >> 64
            order.append(i)
            order[i], order[other] = order[other], i
        return order

    assert shuffled(50, 7, 2**32 + 1).tolist() == fisher_yates(50, 7, 2**32 + 1)
    _, counts = np.unique([shuffled(3, 0, k) for k in range(6_000)], axis=0, return_counts=True)
    assert len(counts) == 6
    assert np.abs(counts - 1_000).max() < 120  # four standard deviations


@pytest.mark.parametrize("writable", [True, False])
def test_a_settlement_works_in_place_where_it_can(write, writable):
    options = ReadOptions(data=write("x,t,y\n1,b,no\n,a,yes\n4,b,no\n"), missing="fill")
    summary, [[buffer]] = converted(catalog.open_source(options, 0))
    buffer.flags.writeable = writable
    for _ in range(2):  # as a second process would
        [slab] = Settlement(summary.settlement).slabs(0, [buffer])
        rows = np.argsort(slab.order)
        assert slab_matrix(slab, 3)[rows].tolist() == [[1, 0, 1], [2.5, 1, 0], [4, 0, 1]]
        assert slab.targets[0, rows].tolist() == [0, 1, 0]
        for array in slab.blocks[0].values, slab.blocks[1].features, slab.targets:
            assert np.shares_memory(array, buffer) == writable


def digests(path, **options):
    summary = load(path, **options).summary
    return summary.features_digest, summary.targets_digest, summary.weights_digest


def test_a_digest_is_of_the_values_and_not_of_the_format(write):
    X, y = np.array([[0, 1.1, 3], [-2, -0.0, 200], [0.5, 0, 0]]), np.array([1, 0, 1])
    frame = pd.DataFrame(X, columns=[*"abc"]).assign(y=y)
    contents = [
        frame.to_csv(),
        saved(frame.astype({"a": "float32", "c": "uint8"}).to_parquet),
        saved(np.savez, X=X, y=y),
        "1 2:1.1 3:3\n0 1:-2 2:0 3:200\n1 1:0.5\n",
    ]
    assert len({digests(write(content), seed=k) for k, content in enumerate(contents)}) == 1


def test_a_digest_tells_every_change(write):
    rows = ["1,0.1,a,1,0", "0,2,b,1,1", "3,,a,2,9007199254740993"]

    def of(lines):
        return digests(write("\n".join(["p,q,t,w,y", *lines])), weights="w", missing="fill")

    first = of(rows)
    for row, line, which in [
        (0, "-1,0.1,a,1,0", 0),
        (0, "0.1,1,a,1,0", 0),
        (0, "1,0.10000000000000002,a,1,0", 0),
        (0, "1,0.1,b,1,0", 0),
        (2, "3,0,a,2,9007199254740993", 0),
        (2, "3,,a,2,9007199254740992", 1),
        (1, "0,2,b,1.5,1", 2),
    ]:
        changed = of([line if k == row else own for k, own in enumerate(rows)])
        assert [k for k in range(3) if changed[k] != first[k]] == [which]
    assert not set(of(rows[::-1])) & set(first)


@pytest.mark.parametrize("size", [1e-200, 0.1, 1e307])
@pytest.mark.parametrize("weight", [None, 2.0**-1000, 2.0**1000])
def test_a_mean_is_rounded_once_however_the_rows_are_split(size, weight):
    values = np.random.default_rng(0).normal(size=1_000) * size
    exact = float(sum(map(Fraction, values)) / len(values))
    for pieces in 1, 7:
        means = Means(2)
        for some in np.array_split(values, pieces):
            weights = None if weight is None else np.full(len(some), weight)
            means.add_rows({0: some, 1: np.full(len(some), size)}, len(some), weights)
        assert means.result() == [exact, size]
