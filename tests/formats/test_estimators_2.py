"""What estimators stored at c3f79ac, and the model of format 4. The samples are never edited."""

import pickle
import shutil

import numpy as np
import pytest
from sklearn.base import clone

import degas_zmq as dz
from tests.formats.estimators_2.make import DIGITS, FITS, HERE, X, Y


@pytest.mark.parametrize("name", FITS)
def test_a_fit_finds_its_checkpoint(name, tmp_path, capsys):
    model, *data = FITS[name]
    folder = shutil.copytree(HERE / name, tmp_path / name)
    resumed = clone(model).set_params(checkpoint=folder, verbose=True).fit(*data)
    assert "resuming from" in capsys.readouterr().err and len(list(folder.iterdir())) == 1
    np.testing.assert_allclose(resumed.coef_, clone(model).fit(*data).coef_, atol=1e-5)


def test_a_pickle_that_took_categories_for_numbers_still_does(tmp_path):
    model = pickle.loads((HERE / "digits.pickle").read_bytes())
    expected = DIGITS.astype(float).to_numpy() @ model.coef_ + model.intercept_
    np.testing.assert_allclose(model.predict(DIGITS), expected)
    model.save(tmp_path / "model.npz")
    np.testing.assert_allclose(dz.load(tmp_path / "model.npz").predict(DIGITS), expected)


def test_a_model_of_two_targets_opens():
    model = dz.load(HERE.with_name("model_4.npz"))
    expected = dz.Lasso(0.05).fit(X, np.column_stack([Y, -2 * Y])).predict(X)
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-6)
