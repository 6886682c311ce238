import tempfile
from pathlib import Path

import pytest

from tests.faults.processes import Regression


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """The temporary folder of the processes that a test starts, which work in `tmp_path`."""
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.setenv("TMPDIR", folder)
        monkeypatch.chdir(tmp_path)
        yield Path(folder)


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def lasso(tmp_path):
    return Regression(tmp_path)
