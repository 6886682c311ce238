"""The packed Hessian that goes to many workers."""

import numpy as np
import pytest

from degas_zmq.glm.inner.triangle import Triangle
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.staged import rows
from tests.glm.cluster import fit_on_nodes, named, write_parts
from tests.glm.test_spread import check
from tests.support import make_problem


@pytest.mark.parametrize("size", [1, 2, 60])
@pytest.mark.parametrize(("kind", "error"), [(np.float32, 4e-6), (np.float64, 1e-14)])
def test_a_singular_matrix_in_any_units_comes_back_no_smaller(size, kind, error):
    random = np.random.default_rng(size)
    A = random.normal(size=(3, size))
    A /= np.linalg.norm(A, axis=0)
    roots = 10.0 ** random.integers(-40, 40, size)
    units = np.outer(roots, roots)
    triangle = Triangle.of(A.T @ A * units, kind)
    H = triangle.matrix()
    assert triangle.below.nbytes == size * (size - 1) // 2 * kind().itemsize
    assert (H == H.T).all()
    assert np.abs(H / units - A.T @ A).max() <= error
    assert np.linalg.eigvalsh(H / units - A.T @ A).min() >= -1e-14


@pytest.mark.parametrize(("own_metrics", "most"), [(False, 0.75), (True, 0.9)])
def test_a_packed_hessian_gives_the_optimum_in_fewer_bytes(
    tmp_path, monkeypatch, own_metrics, most
):
    X, y = make_problem("logistic", 6000, 150, 0)
    folder = write_parts(tmp_path / "parts", named(X, y=y), 3)
    plan = Plan(loss="logistic", l1=[1e-4], l2=[1e-3], method="rows")
    monkeypatch.setattr(rows, "affords_own_metrics", lambda *_: own_metrics)
    _, whole = fit_on_nodes(folder, plan, 3)
    monkeypatch.setattr(rows, "SENT_VALUES", 0)
    fits, packed = fit_on_nodes(folder, plan, 3)
    check(fits, "logistic", X, y, 1e-4, 1e-3)
    assert packed.record.stages == whole.record.stages
    assert packed.record.bytes_sent < most * whole.record.bytes_sent
