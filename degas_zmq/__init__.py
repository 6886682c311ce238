"""DEGAS: fixed points by asynchronous block updates, with no parameter that depends on delays.

Names are imported on first use, so that the command line starts without the numerical libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from degas_zmq import operators as operators
    from degas_zmq.api.solve import Result as Result
    from degas_zmq.api.solve import fixed_point as fixed_point
    from degas_zmq.api.solve import fixed_point_async as fixed_point_async
    from degas_zmq.api.solve import solve as solve
    from degas_zmq.api.solve import solve_async as solve_async
    from degas_zmq.engine.operator import Certified as Certified
    from degas_zmq.engine.operator import Operator as Operator
    from degas_zmq.engine.operator import ShardedOperator as ShardedOperator
    from degas_zmq.engine.rules import Rule as Rule
    from degas_zmq.errors import InputError as InputError
    from degas_zmq.errors import RunError as RunError
    from degas_zmq.estimators.classifiers import LogisticRegression as LogisticRegression
    from degas_zmq.estimators.classifiers import LogisticRegressionCV as LogisticRegressionCV
    from degas_zmq.estimators.families import GLM as GLM
    from degas_zmq.estimators.families import GLMCV as GLMCV
    from degas_zmq.estimators.files import fit as fit
    from degas_zmq.estimators.files import load as load
    from degas_zmq.estimators.regressors import ElasticNet as ElasticNet
    from degas_zmq.estimators.regressors import ElasticNetCV as ElasticNetCV
    from degas_zmq.estimators.regressors import Lasso as Lasso
    from degas_zmq.estimators.regressors import LassoCV as LassoCV

_HOMES = {
    "fixed_point": "api.solve",
    "fixed_point_async": "api.solve",
    "solve": "api.solve",
    "solve_async": "api.solve",
    "Result": "api.solve",
    "Operator": "engine.operator",
    "ShardedOperator": "engine.operator",
    "Certified": "engine.operator",
    "Rule": "engine.rules",
    "fit": "estimators.files",
    "load": "estimators.files",
    "Lasso": "estimators.regressors",
    "ElasticNet": "estimators.regressors",
    "LogisticRegression": "estimators.classifiers",
    "LassoCV": "estimators.regressors",
    "ElasticNetCV": "estimators.regressors",
    "LogisticRegressionCV": "estimators.classifiers",
    "GLM": "estimators.families",
    "GLMCV": "estimators.families",
    "InputError": "errors",
    "RunError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "operators":
        return import_module(f"{__name__}.operators")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, "operators"})
