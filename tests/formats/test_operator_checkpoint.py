"""A stopped run of an operator with parameters, a window and its own test goes on resuming.

`operator_checkpoint/run/` is never edited. It was stopped after 30 updates.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.fixed_points.runs import x_of
from tests.support import degas, result_of

SAMPLE = Path(__file__).with_name("operator_checkpoint")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "sample")


def resume(folder):
    return degas("solve", "--resume", "--out", "run", "--workers", 0, cwd=folder)


def test_it_resumes_to_the_fixed_point(folder):
    assert resume(folder).returncode == 0
    result = result_of(folder / "run")
    assert result["resumed_at"] == 30
    assert result["figures"]["sum"] == pytest.approx(156)
    exact = np.linalg.solve(np.eye(12) - 0.5 * np.eye(12)[::-1], np.arange(1, 13))
    np.testing.assert_allclose(x_of(folder / "run"), exact, atol=1e-6)


def test_it_refuses_an_edited_operator(folder):
    source = folder / "halving.py"
    source.write_text(source.read_text().replace("arange(1, 13)", "arange(2, 14)"))
    done = resume(folder)
    assert done.returncode == 2 and "another operator" in done.stderr
