"""A user's operator or rule, by its name. `pickles.py` has the other way to reach a worker."""

import inspect
import json
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from degas_zmq.engine.operator import FunctionOperator, Operator
from degas_zmq.engine.rules import Rule
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError

OperatorSource = Callable[..., Operator]  # its keywords are the factory's, if the run has any
Parameters = Mapping[str, Any]
FROM_PYTHON = "<python>"  # as the module of an object that a Python caller gave


class NamedOperator:
    """The operator that `MODULE:FACTORY` makes, as an `OperatorSource`.

    A process that will fork several workers may `prepare` it, and they then share its memory.
    `expected` gives the parameters that they will likely be asked for, or None if it cannot.
    """

    def __init__(self, name: str, expected: Callable[[], Parameters | None]) -> None:
        self.name = name
        self.expected = expected
        self._prepared: tuple[str, Operator] | None = None  # with the text of its parameters

    def __call__(self, /, **params: Any) -> Operator:
        if self._prepared is not None and self._prepared[0] == params_text(params):
            return self._prepared[1]
        return import_operator(self.name, params)

    def prepare(self) -> None:
        factory = _import("--operator", self.name, "MODULE:FACTORY, such as my_problem:make")
        takes_any = not isinstance(factory, Operator) and inspect.signature(factory).parameters
        params = self.expected() if takes_any else {}
        if params is not None:
            self._prepared = params_text(params), import_operator(self.name, params)


def params_text(params: Parameters | None) -> str:
    """Return JSON that is the same for the same parameters. It may hold infinity."""

    return json.dumps(params or {}, sort_keys=True)


def import_operator(name: str, params: Parameters | None = None) -> Operator:
    """Return what `MODULE:FACTORY` makes of the keyword arguments `params`."""
    factory = _import("--operator", name, "MODULE:FACTORY, such as my_problem:make")
    if isinstance(factory, Operator):
        if params:
            raise InputError(f"{name} is an operator and takes no --param; name a function")
        return checked_operator(factory)
    try:
        operator = factory(**params or {})
    except Exception as error:
        import traceback

        _, *inside = traceback.extract_tb(error.__traceback__)
        remedy = "it must name a function that takes no argument but the keywords of --param"
        if inside:
            remedy = f"see {inside[0].filename}, line {inside[0].lineno}"
        raise InputError(
            f"cannot load --operator {name}: {type(error).__name__}: {error}; {remedy}"
        ) from error
    return checked_operator(operator)


def rule_of(settings: Settings) -> Rule | None:
    """Return the user's rule that `settings` name, if they name one."""
    return import_rule(settings.algorithm) if settings.has_users_rule else None


def import_rule(name: str) -> Rule:
    """Return the rule that `MODULE:NAME` is, or that it makes with no argument."""
    found = _import("--algorithm", name, "degas, arock, sync or MODULE:NAME")
    try:
        rule = found if isinstance(found, Rule) else found()
    except Exception as error:
        raise InputError(
            f"cannot load --algorithm {name}: {type(error).__name__}: {error}; it must name a "
            "degas_zmq.Rule, or a class or function that makes one with no argument"
        ) from error
    if not isinstance(rule, Rule):
        raise InputError(f"--algorithm {name} gives a {type(rule).__name__}; give a degas_zmq.Rule")
    return rule


def python_name(given: Operator | Rule) -> str:
    """Return what a run's files call an object that a Python caller gave."""
    maker = getattr(given, "function", None) if type(given) is FunctionOperator else None
    return f"{FROM_PYTHON}:{getattr(maker, '__name__', type(given).__name__)}"


def _import(flag: str, name: str, form: str) -> Any:
    """Return MODULE:NAME. MODULE may be on the path, in the working folder, or a file."""
    module, _, attribute = name.rpartition(":")
    if not module or not attribute:
        raise InputError(f"{flag} is {name!r}; give {form}")
    if module == FROM_PYTHON:
        raise InputError(
            f"this run had its {flag[2:]}, {attribute}, from Python; resume it there, with "
            f"resume=True, or give {flag}"
        )
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).absolute().parent, Path(module).stem
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        return getattr(import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"cannot load {flag} {name}: {type(error).__name__}: {error}; it must be in a module "
            "on the path or in the working folder"
        ) from error


def checked_operator(operator: object) -> Operator:
    if isinstance(operator, type):
        wanted = "an instance of it" if issubclass(operator, Operator) else "a degas_zmq.Operator"
        raise InputError(f"got the class {operator.__name__}; give {wanted}")
    if not isinstance(operator, Operator):
        if callable(operator):
            raise InputError(
                "got a function; give a degas_zmq.Operator, or call fixed_point(function, x0)"
            )
        raise InputError(
            f"got a value of type {type(operator).__name__}; give a degas_zmq.Operator"
        )
    if not hasattr(operator, "blocks") or not hasattr(operator, "x0"):
        raise InputError("the operator has no blocks; call super().__init__(x0, blocks)")
    return operator
