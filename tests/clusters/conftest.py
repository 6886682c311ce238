import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

from tests.clusters.machines import Host, Slurm
from tests.clusters.parts import Parts
from tests.support import make_problem, objective, sklearn_optimum

L1 = 0.05


@pytest.fixture
def new_host():
    with ExitStack() as stack:
        yield lambda: stack.enter_context(closing(Host()))


@pytest.fixture(scope="module")
def slurm():
    # Not pytest's folder, whose long path would not fit in a socket's address.
    with (
        tempfile.TemporaryDirectory(prefix="slurm-") as name,
        closing(Slurm(Path(name))) as cluster,
    ):
        cluster.boot()
        yield cluster


class Lasso:
    """A problem on disk, and scikit-learn's optimum of it."""

    def __init__(self, folder, samples=400):
        folder.mkdir()
        self.X, self.y = make_problem("lasso", samples)
        self.data, self.config = folder / "data.npz", folder / "lasso.toml"
        np.savez(self.data, X=self.X, y=self.y)
        self.config.write_text(f'data = "data.npz"\nproblem = "lasso"\nl1 = {L1}\n')

    def add(self, text):
        self.config.write_text(self.config.read_text() + text + "\n")

    def check(self, run):
        with np.load(run / "model.npz") as model:
            reached = objective("lasso", self.X, self.y, model["coef"], model["intercept"], L1)
        assert reached == pytest.approx(sklearn_optimum("lasso", self.X, self.y, L1)[2], rel=1e-5)


@pytest.fixture
def lasso(tmp_path, request):
    return Lasso(tmp_path / "problem", *getattr(request, "param", ()))


@pytest.fixture
def parts(tmp_path):
    return Parts(tmp_path)
