"""`help()` explains all that an estimator takes and sets, and nothing else."""

import inspect
import re

import pandas as pd
import pytest
from sklearn.base import is_classifier

import degas_zmq as dz
from tests.support import make_problem

ESTIMATORS = [getattr(dz, name) for name in dz.__all__ if hasattr(getattr(dz, name), "fit")]
SMALL = {"alphas": 2, "Cs": 2, "cv": 2}
METHODS = ("fit", "predict", "score", "decision_function", "predict_proba", "predict_log_proba")


def explained(thing, heading):
    """By name, the type of each entry under `heading` that has a sentence below it."""
    section = inspect.getdoc(thing).split(f"\n{heading}\n{'-' * len(heading)}\n")[1]
    return dict(re.findall(r"^(\w+) : (.+)\n {4}\S", section.split("\n---")[0], re.M))


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_every_parameter_is_explained_with_its_default(cls):
    found = explained(cls, "Parameters")
    defaults = cls().get_params()
    assert found.keys() == defaults.keys()
    assert all(found[name].endswith(f", default={value!r}") for name, value in defaults.items())


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_every_fitted_attribute_is_explained(cls):
    model = cls()
    model.set_params(**{name: SMALL[name] for name in SMALL.keys() & model.get_params().keys()})
    X, y = make_problem("logistic" if is_classifier(model) else "lasso", 40, 3)
    model.fit(pd.DataFrame(X, columns=list("abc")), y)
    fitted = {name for name in dir(model) if name.endswith("_") and not name.startswith("_")}
    assert explained(cls, "Attributes").keys() == fitted


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_every_argument_of_a_method_is_explained(cls):
    for method in (getattr(cls(), name) for name in METHODS if hasattr(cls, name)):
        assert list(explained(method, "Parameters")) == list(inspect.signature(method).parameters)
