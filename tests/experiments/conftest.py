import numpy as np
import pytest

from tests.support import make_problem


@pytest.fixture
def write_config(tmp_path):
    """Writes a small Lasso's configuration, with the given lines after it."""
    X, y = make_problem("lasso", samples=200, features=12)
    np.savez(tmp_path / "data.npz", X=X, y=y)

    def write(lines, name="grid.toml"):
        (tmp_path / name).write_text(f'data = "data.npz"\nproblem = "lasso"\nl1 = 0.05\n{lines}\n')
        return tmp_path / name

    return write
