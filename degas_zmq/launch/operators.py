"""How a user's operator reaches a worker: by its name, or as a pickle from the worker's parent.

It never travels between a master and a worker.
"""

import sys
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

from degas_zmq.engine.operator import Operator
from degas_zmq.errors import InputError

OperatorSource = Callable[[], Operator]
_PICKLING = threading.Lock()  # cloudpickle has one list of by-value modules for all threads


def import_operator(name: str) -> Operator:
    """The operator that `MODULE:FACTORY` makes. MODULE may be in the working folder, or a file."""
    module, _, factory = name.rpartition(":")
    if not module or not factory:
        raise InputError(f"--operator is {name!r}; give MODULE:FACTORY, such as my_problem:make")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).absolute().parent, Path(module).stem
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        made = getattr(import_module(module), factory)
        operator = made if isinstance(made, Operator) else made()
    except Exception as error:
        raise InputError(
            f"cannot load --operator {name}: {type(error).__name__}: {error}; it must name a "
            "function that takes no argument, in a module on the path or in the working folder"
        ) from error
    return checked_operator(operator)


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


def pickled_operator(operator: Operator) -> OperatorSource:
    """`operator` by value, for processes that the caller starts."""
    with _PICKLING:
        return _pickled(operator)


def _pickled(operator: Operator) -> OperatorSource:
    import pickle

    import cloudpickle

    makers = (type(operator), getattr(operator, "function", None))
    names = {getattr(maker, "__module__", None) for maker in makers}
    unreachable = [sys.modules[n] for n in names if n in sys.modules and not _importable(n)]
    for module in unreachable:
        cloudpickle.register_pickle_by_value(module)
    try:
        return partial(pickle.loads, cloudpickle.dumps(operator))
    except Exception as error:
        raise InputError(
            f"the operator cannot be copied to the workers ({error}); keep locks, files and "
            "sockets out of it, or pass workers=0"
        ) from error
    finally:
        for module in unreachable:
            cloudpickle.unregister_pickle_by_value(module)


def _importable(name: str) -> bool:
    """Whether a new interpreter would find the module; one loaded from a file's path it won't."""
    top = name.partition(".")[0]
    return top == "__main__" or any(finder.find_spec(top, None) for finder in sys.meta_path)
