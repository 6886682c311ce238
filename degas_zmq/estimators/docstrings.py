"""What `help()` shows of an estimator, in the numpydoc form that scikit-learn uses.

A parameter or an attribute is explained once, in the docstring of the class that declares it.
`documented` gathers those entries for a public class, and takes the defaults from its signature.
"""

import inspect
import re
from collections.abc import Callable
from textwrap import indent
from typing import Any, NamedTuple, TypeVar

Estimator = TypeVar("Estimator", bound=type)
Method = TypeVar("Method", bound=Callable[..., Any])

_HEADING = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+) : (.+)\n((?: {4}.+\n?)+)", re.MULTILINE)

ARGUMENTS = """
Parameters
----------
X : array-like, sparse matrix, data frame or Dask collection of shape (n_samples, n_columns)
    The samples. A frame's text columns are one-hot encoded. To predict, it may also be a path.
y : array-like of shape (n_samples,)
    The targets.
sample_weight : float or array-like of shape (n_samples,)
    0 or more for each sample. A weight of 2 counts as the sample twice.
offset : float or array-like of shape (n_samples,)
    Added to `Xw + b`, with no coefficient. For an exposure, give its logarithm.
groups : array-like of shape (n_samples,)
    A label for each sample, for a `cv` that splits by group, such as `GroupKFold`.
"""


class Entry(NamedTuple):
    form: str  # the type and the shape
    meaning: str


def summary(doc: str | None) -> str:
    """What comes before the first section."""
    return _HEADING.split(inspect.cleandoc(doc or ""))[0].strip()


def entries(doc: str | None, section: str) -> dict[str, Entry]:
    """Those under the heading `section`, by name."""
    _, *pieces = _HEADING.split(inspect.cleandoc(doc or ""))
    bodies = dict(zip(pieces[::2], pieces[1::2], strict=True))
    found = _ENTRY.findall(bodies.get(section, ""))
    return {name: Entry(form, inspect.cleandoc("\n" + text)) for name, form, text in found}


def documented(cls: Estimator) -> Estimator:
    """Completes a class's docstring from its bases'. Of two entries, the nearer class's wins."""
    parameters: dict[str, Entry] = {}
    attributes: dict[str, Entry] = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith(f"{__package__}."):
            parameters |= entries(base.__doc__, "Parameters")
            attributes |= entries(base.__doc__, "Attributes")
    sections = (
        _parameters(cls, parameters),
        _section("Attributes", dict(sorted(attributes.items()))),
    )
    cls.__doc__ = "\n\n".join([summary(cls.__doc__), *sections])
    return cls


def with_arguments(method: Method) -> Method:
    """Completes a method's docstring from ARGUMENTS. Its own entries win."""
    own = method.__doc__
    parameters = entries(ARGUMENTS, "Parameters") | entries(own, "Parameters")
    sections = _parameters(method, parameters), _section("Returns", entries(own, "Returns"))
    method.__doc__ = "\n\n".join([summary(own), *filter(None, sections)])
    return method


def _parameters(function: Callable[..., Any], known: dict[str, Entry]) -> str:
    """The section for those that `function` takes, in its order and with its defaults."""
    taken = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in known:
            form, meaning = known[name]
            if parameter.default is not parameter.empty:
                form += f", default={parameter.default!r}"
            taken[name] = Entry(form, meaning)
    return _section("Parameters", taken)


def _section(heading: str, items: dict[str, Entry]) -> str:
    if not items:
        return ""
    lines = [
        f"{name} : {form}\n{indent(meaning, '    ')}" for name, (form, meaning) in items.items()
    ]
    return f"{heading}\n{'-' * len(heading)}\n" + "\n\n".join(lines)
