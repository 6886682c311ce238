"""A checkpoint of format 2, which knows its data by its values, goes on resuming.

`checkpoint_2/` is never edited. `bcd` wrote it after 40 updates on `parts/`, the last of which has
no rows.
"""

import shutil
from pathlib import Path

import pytest

from tests.support import degas, result_of

SAMPLE = Path(__file__).with_name("checkpoint_2")
FLAGS = "--target", "outcome", "--problem", "logistic", "--l1", 0.01, "--method", "bcd"


def resume(data, run):
    run.mkdir()
    shutil.copy(SAMPLE / "checkpoint.npz", run)
    flags = *FLAGS, "--blocks", 3, "--workers", 0, "--resume"
    return degas("solve", "--data", data, *flags, "--out", run)


def as_one_file(path):
    first, second = ((SAMPLE / f"parts/{k}.csv").read_text().splitlines(True) for k in (0, 1))
    path.write_text("".join(first + second[1:]))
    return path


@pytest.mark.parametrize("joined", [False, True])
def test_it_resumes_however_the_rows_are_split(tmp_path, joined):
    data = as_one_file(tmp_path / "data.csv") if joined else SAMPLE / "parts"
    assert resume(data, tmp_path / "run").returncode == 0
    result = result_of(tmp_path / "run")
    assert result["resumed_at"] == 40
    assert result["objective"] == pytest.approx(0.4260675861, abs=1e-6)


def test_it_refuses_other_rows(tmp_path):
    done = resume(SAMPLE / "parts/0.csv", tmp_path / "run")
    assert done.returncode == 2 and "different data" in done.stderr
