"""The commands, run in this process and in a folder of the test's own."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest

from degas_zmq.cli import group
from tests.support import result_of


class Commands:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments):
        status = group.main([str(a) for a in arguments], standalone_mode=False)
        self.out, self.err = self.capsys.readouterr()
        return status

    def solve(self, data, *options, out="run", status=0):
        """The arrays of the model."""
        fresh = [] if "--resume" in options else ["--overwrite"]
        common = ["--workers", 0, "--tol", 1e-12, "--out", out, *fresh]
        assert self("solve", "--data", data, *common, *options) == status
        self.result = result_of(Path(out))
        with np.load(f"{out}/model.npz") as model:
            return dict(model)

    def predict(self, data, *options, run="run"):
        """The columns of the table, as text."""
        assert self("predict", run, "--data", data, *options) == 0
        header, *rows = csv.reader(io.StringIO(self.out))
        return {name: [row[k] for row in rows] for k, name in enumerate(header)}


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Commands(capsys)


@pytest.fixture
def table(tmp_path):
    """Writes `X` as the columns a, b, c, ... of a CSV file, followed by the named ones."""

    def write(X, name="data.csv", **columns):
        columns = {chr(ord("a") + j): x for j, x in enumerate(np.transpose(X))} | columns
        with (tmp_path / name).open("w", newline="") as file:
            rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
            csv.writer(file).writerows([columns, *rows])
        return name

    return write
