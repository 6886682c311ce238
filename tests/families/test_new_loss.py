"""The code around the losses asks a loss for its traits, and assumes none of a new one."""

import numpy as np
import pytest

from degas_zmq.errors import InputError
from degas_zmq.glm.losses import LOSSES, loss_class
from degas_zmq.glm.losses.logistic import LogisticLoss
from tests.modelling.conftest import Commands
from tests.support import degas


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_the_name_that_it_is_registered_by(name):
    assert loss_class(name).name == name


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_without_probabilities_has_its_own_score(
    classes, tmp_path, monkeypatch, capsys
):
    X = np.random.default_rng(0).normal(size=(30, 3))
    y = X[:, :classes].argmax(axis=1)
    data, run = tmp_path / "data.npz", tmp_path / "run"
    np.savez(data, X=X, y=y)
    flags = ["--problem", "logistic", "--l1", 0.05, "--workers", 0]
    assert degas("solve", "--data", data, *flags, "--out", run).returncode == 0
    with np.load(run / "model.npz") as model:
        values = X @ np.atleast_2d(model["coef"]).T + model["intercept"]
    signs = np.where(y[:, None] == ([1] if classes == 2 else range(classes)), 1, -1)
    expected = 3 * np.logaddexp(0, -signs * values).mean()

    monkeypatch.setattr(LogisticLoss, "has_probabilities", False)
    monkeypatch.setattr(LogisticLoss, "score_name", "own score")
    monkeypatch.setattr(LogisticLoss, "score_factor", 3.0)
    cli = Commands(capsys)
    with pytest.raises(InputError, match="has no probabilities"):
        cli.predict(data, "--probabilities", run=run)
    cli.predict(data, run=run)
    assert cli.err.strip().endswith(f"own score {expected:.6g}")
