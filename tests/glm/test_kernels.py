"""The compiled loops against NumPy."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from degas_zmq.data.slabs import CODE_TYPES, DENSE_TYPES, Codes, Dense, Slab, Sparse
from degas_zmq.glm.inner.descent import Descent
from degas_zmq.glm.inner.quadratic import ActiveSet
from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.matrix.chunks import Chunk, KernelSlab, chunks_of, tiles_between
from degas_zmq.glm.matrix.classes import ClassDesign, ClassGram
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.gram import new_gram
from degas_zmq.glm.objective.penalty import Bounds, Penalty

KINDS = [*DENSE_TYPES, "sparse", "codes", "absent"]


def draw_slab(random, rows, width, kinds):
    """A slab whose features are dealt among blocks of `kinds`, and the same as a plain matrix."""
    X, blocks = np.zeros((rows, width + 1)), []
    owners = random.integers(len(kinds), size=width)
    for number, kind in enumerate(kinds):
        features = np.flatnonzero(owners == number)
        values = random.uniform(0, 255, (len(features), rows + 3))
        values *= random.random(values.shape) < random.choice([0.03, 0.6, 1.0])
        if kind in DENSE_TYPES:
            blocks.append(Dense(features, values.astype(kind)))
            X[:, features] = values.astype(kind)[:, :rows].T
        elif kind == "sparse":
            stored = sparse.csr_array(values[:, :rows])
            starts = stored.indptr.astype(np.int64)
            blocks.append(Sparse(features, starts, stored.indices.astype(np.int32), stored.data))
            X[:, features] = values[:, :rows].T
        elif kind == "codes":
            levels = random.permutation(np.append(features, -1))
            codes = random.integers(len(levels), size=rows).astype(random.choice(CODE_TYPES))
            blocks.append(Codes(levels, codes))
            X[np.arange(rows), levels[codes]] = 1
    order = np.arange(rows, dtype=np.int32)
    X[:, -1] = 0  # the intercept's column stores nothing
    return KernelSlab(Slab(rows, 0, order, blocks, np.zeros((1, rows)), None)), X


@pytest.mark.parametrize("kinds", [*([kind] for kind in KINDS), KINDS], ids="-".join)
@pytest.mark.parametrize("seed", range(8))
def test_products_agree_with_numpy(kinds, seed):
    random = np.random.default_rng(seed)
    d, tiles, parts = random.integers(1, 150), [], []
    for _ in range(1 + seed % 3):
        n = random.integers(1, 3000 if seed % 2 else 100)
        table, X = draw_slab(random, n, d, kinds)
        first = random.integers(n) * (seed > 2)
        last = random.integers(first, n) + 1 if seed > 2 else n
        tiles.append((table, first, last))
        parts.append(X[first:last])
    scaling = Scaling(
        random.normal(size=d + 1),
        random.uniform(0.5, 2, d + 1),
        random.random(d + 1) < seed % 2 / 4,
    )
    columns = random.permutation(d + 1)[: random.integers(1, d + 2)]
    design, chunk = Design(d + 1, columns, scaling[columns]), Chunk(tiles)
    stored = np.vstack(parts)
    A = ((stored - scaling.centre) * scaling.scale)[:, columns]
    w = random.normal(size=len(columns)) * (random.random(len(columns)) < 0.7)
    v = random.normal(size=(2 + 3 * seed // 2, len(A)))
    h = np.maximum(v[0], 0)
    close = {"rtol": 1e-9, "atol": 1e-7}
    np.testing.assert_allclose(design.matvec(chunk, w), A @ w, **close)
    np.testing.assert_allclose(design.matvec(chunk, w, v[1]), A @ w + v[1], **close)
    np.testing.assert_allclose(design.rmatvec(chunk, v), v @ A, **close)
    np.testing.assert_allclose(design.rmatvec(chunk, v[1]), v[1] @ A, **close)
    np.testing.assert_allclose(design.squares(chunk, h), h @ A**2, **close)
    starts, rows, values = design.compressed(chunk, h, np.float64)
    uncentred = ((stored - scaling.centre * scaling.remote) * scaling.scale)[:, columns]
    compressed = sparse.csc_array((values, rows, starts), shape=A.shape).toarray()
    np.testing.assert_allclose(compressed, h[:, None] * uncentred, **close)
    for weights in h, 0.3 * (h > 0):
        for is_sparse in False, True:
            gram, top = new_gram(design, 700, sparse=is_sparse), 0
            for piece in chunks_of(tiles, 500):
                gram.add(piece, weights[top : top + piece.rows])
                top += piece.rows
            np.testing.assert_allclose(gram.total(), A.T * weights @ A, 1e-9, 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_columns_of_few_levels_are_summed_together(seed):
    random = np.random.default_rng(seed)
    rows, counts = random.integers(40, 9000), random.choice([1, 2, 2, 3, 7, 16, 128, 200], 14)
    ends = np.cumsum(counts)
    X, blocks = np.zeros((rows, ends[-1] + 1)), []
    for count, end in zip(counts, ends, strict=True):
        codes = random.integers(count, size=rows).astype(np.uint8)
        blocks.append(Codes(np.arange(end - count, end), codes))
        X[np.arange(rows), end - count + codes.astype(int)] = 1
    slab = Slab(rows, 0, np.arange(rows, dtype=np.int32), blocks, np.zeros((1, rows)), None)
    columns = np.flatnonzero(random.random(ends[-1]) < 0.6)
    design = Design(X.shape[1], columns, Scaling.identity(X.shape[1])[columns])
    v = random.normal(size=(1 + seed % 3, rows - seed))
    products = design.rmatvec(Chunk([(KernelSlab(slab), seed, rows)]), v)
    np.testing.assert_allclose(products, v @ X[seed:, columns], atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_ranges_that_meet_cover_every_row_once_and_evenly(seed):
    random = np.random.default_rng(seed)
    tables = [draw_slab(random, rows, 1, ["absent"])[0] for rows in random.integers(1, 9, 300)]
    count, seen = random.integers(1, 12), {id(table): [] for table in tables}
    total = sum(table.slab.rows for table in tables)
    for part in range(count):
        tiles = tiles_between(tables, part / count, (part + 1) / count)
        assert Chunk(tiles).rows == approx(total / count, abs=30)
        for table, first, last in tiles:
            seen[id(table)] += range(first, last)
    assert all(seen[id(table)] == list(range(table.slab.rows)) for table in tables)


@pytest.mark.parametrize("seed", range(40))
def test_the_small_solve_meets_its_optimality_conditions(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 80)
    B = random.normal(size=(random.integers(1, 120), size)) + random.normal()
    H = B.T @ B
    H += 1e-6 * np.diag(H.diagonal())
    l1 = random.uniform(0, 3, size) * (random.random(size) < 0.9)
    ends = [0.0, 0.1, np.inf] if seed % 2 else [np.inf]
    lower, upper = -random.choice(ends, size), random.choice(ends, size)
    start = random.normal(size=size) * (random.random(size) < 0.5)
    quadratic = ActiveSet(H, Penalty(l1, 0 * l1, Bounds(lower, upper)), start)
    for _ in range(4):  # each starts from the last
        s = B.T @ random.normal(size=len(B))
        z, product = quadratic.minimise(s, l1)
        pull = s - H @ z
        assert product == approx(H @ z, abs=1e-8)
        assert (lower <= z).all() and (z <= upper).all()
        assert (pull <= np.where(z < 0, -l1, l1) + 1e-8)[z < upper].all()
        assert (pull >= np.where(z > 0, l1, -l1) - 1e-8)[z > lower].all()


@pytest.mark.parametrize("seed", range(5))
def test_an_exchange_of_outer_products_keeps_the_small_solve_exact(seed):
    random = np.random.default_rng(seed)
    B = random.normal(size=(60, 30))
    penalty, s = Penalty(np.full(30, 4.0), np.zeros(30)), B.T @ random.normal(size=60)
    quadratic = ActiveSet(B[1:].T @ B[1:], penalty, np.zeros(30))
    quadratic.minimise(s, penalty.l1)
    assert quadratic.exchange(B[0], B[-1])
    fresh = ActiveSet(B[:-1].T @ B[:-1], penalty, np.zeros(30))
    assert quadratic.minimise(s, penalty.l1)[0] == approx(fresh.minimise(s, penalty.l1)[0])
    assert not quadratic.exchange(np.zeros(30), np.full(30, 100.0))


@pytest.mark.parametrize("seed", range(4))
def test_descent_on_bytes_in_float32_finds_the_minimum_to_four_digits(seed):
    random = np.random.default_rng(seed)
    slabs = [draw_slab(random, rows, 20, ["uint8"]) for rows in (333, 70)]
    chunk = Chunk([(table, 0, table.slab.rows) for table, _ in slabs])
    X = np.vstack([X for _, X in slabs])[:, :-1]
    h = random.random(len(X)) * (random.random(len(X)) < 0.8) if seed % 2 else np.ones(len(X))
    centred = X - h @ X / h.sum()
    H, slope = centred.T * h @ centred, random.normal(size=len(X)) @ centred
    penalty = Penalty(np.full(20, np.abs(slope).max() / 5), np.zeros(20))
    design = Design(21, np.arange(20), Scaling.identity(21)[:20])
    descent = Descent(design, chunk, h, penalty, intercept=True, rough=True)
    assert descent.handle[-1]  # it does work in float32
    exact, _ = ActiveSet(H, penalty, np.zeros(20)).minimise(-slope, penalty.l1)
    found = descent.minimise(slope, np.zeros(20), 100, 1e-10)
    assert found == approx(exact, abs=1e-4 * np.abs(exact).max())


def test_a_hessian_from_pairs_of_classes_is_near_the_exact_one():
    random = np.random.default_rng(0)
    table, _ = draw_slab(random, 40_000, 3, ["float64"])
    chunk, loss = Chunk([(table, 0, 40_000)]), make_loss("multinomial", {"classes": 4})
    columns = np.sort(random.permutation(16)[:11])
    design = ClassDesign(4, columns, Scaling.identity(4)[columns // 4], 4)
    h = np.ascontiguousarray(random.dirichlet([3, 1, 1, 0.3], 40_000).T)
    exact, drawn = ClassGram(design, loss), ClassGram(design, loss)
    exact.add(chunk, h)
    drawn.add_pairs(chunk, h, loss.diagonal(h))
    H = exact.total()
    sizes = np.sqrt(np.outer(H.diagonal(), H.diagonal()))
    assert drawn.total() / sizes == approx(H / sizes, abs=0.05)
