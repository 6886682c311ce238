"""`verbose` and `checkpoint`."""

import io
import re
import sys

import numpy as np
import pytest
from sklearn import linear_model

import degas_zmq as dz
from degas_zmq.estimators import watching
from degas_zmq.glm.fitting import Fitting
from tests.support import make_problem

X, y = make_problem("lasso", 100)
ALPHAS = [0.3, 0.1, 0.03]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("name", "kind"), [("stderr", Terminal), ("stdout", Notebook)])
def test_one_line_is_rewritten_in_a_terminal_and_a_notebook(monkeypatch, name, kind):
    monkeypatch.setattr(sys, name, stream := kind())
    model = dz.Lasso(0.1, verbose=True).fit(X, y)
    shown = stream.getvalue()
    assert shown.count("\n") == 1 and shown.count("\r") >= 2
    assert shown.rpartition("\r")[2].startswith(f"Lasso: gap {model.gap_:.1e}, 1 worker")


def test_a_log_gets_plain_lines_and_only_if_asked(capsys):
    dz.LassoCV(alphas=ALPHAS, cv=2).fit(X, y)
    assert capsys.readouterr() == ("", "")
    dz.LassoCV(alphas=ALPHAS, cv=2, verbose=1).fit(X, y)
    assert re.fullmatch(r"[^\r]*LassoCV: model 9 of 9, gap .*\n", capsys.readouterr().err)


@pytest.fixture
def solved(monkeypatch):
    """The numbers of the models that were worked on. Ctrl-C comes at the one that is put first."""
    numbers, keep = [None], Fitting._keep

    def counted(fitting, coordinates, number, model):
        if number == numbers[0]:
            raise KeyboardInterrupt
        if number >= len(fitting.fits.models):
            numbers.append(number)
        keep(fitting, coordinates, number, model)

    monkeypatch.setattr(Fitting, "_keep", counted)
    return numbers


@pytest.mark.parametrize("workers", [0, 1])
def test_the_same_call_resumes_after_ctrl_c(tmp_path, solved, workers):
    model = dz.LassoCV(alphas=ALPHAS, cv=2, tol=1e-10, checkpoint=tmp_path, workers=workers)
    solved[0] = 6
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    solved[:] = [None]
    model.set_params(workers=0).fit(X, y)
    assert solved[1:] == [6, 7, 8]
    oracle = linear_model.LassoCV(alphas=ALPHAS, cv=2, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(model.mse_path_, oracle.mse_path_, rtol=1e-5)


def test_no_fit_resumes_from_another_problem(tmp_path, solved):
    model = dz.Lasso(0.1, checkpoint=str(tmp_path))
    changed = X.copy()
    changed[7, 0] += 1
    for data in (X, y), (changed, y), (X, -y), (X, y, np.arange(100.0)), (X, y):
        model.fit(*data)
    model.set_params(alpha=0.2).fit(X, y)
    model.set_params(positive=True).fit(X, y)
    assert len(solved[1:]) == len(list(tmp_path.iterdir())) == 6


def test_a_damaged_or_unwritable_checkpoint(tmp_path, monkeypatch):
    model = dz.Lasso(0.1, checkpoint=tmp_path)
    coef = model.fit(X, y).coef_
    for file in tmp_path.glob("*/*.npz"):
        file.write_bytes(file.read_bytes()[:100])
    with pytest.warns(RuntimeWarning, match="damaged.*began anew"):
        np.testing.assert_array_equal(model.fit(X, y).coef_, coef)
    with pytest.raises(dz.InputError, match="give another folder as checkpoint"):
        dz.Lasso(checkpoint=file).fit(X, y)

    def full(*_):
        raise dz.RunError("no space left")

    monkeypatch.setattr(watching, "save_checkpoint", full)
    with pytest.warns(RuntimeWarning, match="no space left"):
        np.testing.assert_array_equal(model.fit(X, y).coef_, coef)
