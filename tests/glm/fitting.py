from types import SimpleNamespace

import numpy as np

from degas_zmq.data.values.arrays import as_matrix
from degas_zmq.engine.settings import Settings
from degas_zmq.glm.plan import Plan
from tests.glm.plans import Table, fit_plan


def fit(problem, X, y, l1, l2=0.0, workers=0, settings=None, weights=None, offsets=None, **plan):
    """One model, by default in this process."""
    plan = Plan(loss=problem, l1=[l1], l2=[l2], **plan)
    table = Table(as_matrix(X), np.asarray(y, float)[None], weights, offsets=offsets)
    fits, record = fit_plan(table, plan, Settings(**settings or {}), workers)
    model = fits.coefficients(0)
    model = model[0] if len(model) == 1 else model.T
    return SimpleNamespace(
        w=model[:-1],
        b=model[-1],
        objective=fits.models[0].objective,
        gap=fits.models[0].gap,
        stages=fits.models[0].stages,
        criterion=fits.criterion,
        method=fits.method,
        l1=fits.l1[0],
        record=record,
    )
