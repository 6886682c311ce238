"""From the user's labels to the targets of the models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError

MAX_CLASSES = 1_000


@dataclass(frozen=True)
class Targets:
    problem: str
    vectors: list[Vector]  # one, or one per class against the rest
    classes: NDArray[Any]  # the negative then the positive label; or all; or none, for values


def make_targets(labels: NDArray[Any], problem: str | None, positive: list[str] | None) -> Targets:
    text = labels.dtype.kind in "USO"
    if problem == "lasso" and positive is None:
        if text:
            raise InputError(
                f"the targets are text, such as {str(labels[0])!r}; give --problem logistic, or "
                "--positive with the labels that count as +1"
            )
        return Targets("lasso", [labels.astype(np.float64)], np.empty(0))
    classes = np.unique(labels, return_counts=True)[0]  # without counts, NumPy imports much more
    if positive is not None:
        return _binary(labels, classes, problem or "logistic", positive)
    if problem is None and not text and len(classes) != 2:
        return make_targets(labels, "lasso", None)
    if len(classes) == 1:
        raise InputError(f"all targets are of one class, {classes[0]}; logistic needs two")
    if len(classes) > 2 and not text and (classes != np.round(classes)).any():
        raise InputError("the targets are continuous; give --problem lasso, or --positive")
    if len(classes) > MAX_CLASSES:
        raise InputError(f"the targets have over {MAX_CLASSES:,} classes; check --target")
    modelled = classes[1:] if len(classes) == 2 else classes
    return Targets("logistic", [np.where(labels == c, 1.0, -1.0) for c in modelled], classes)


def matches(labels: NDArray[Any], name: str) -> NDArray[np.bool_]:
    """Where a label is the one that the user typed: 1 is 1.0, and true is True."""
    if labels.dtype.kind == "b" and name.lower() in ("true", "false"):
        name = str(int(name.lower() == "true"))
    try:
        return np.asarray(labels == (name if labels.dtype.kind in "USO" else float(name)))
    except ValueError:
        return np.zeros(len(labels), np.bool_)


def _binary(labels: NDArray[Any], classes: NDArray[Any], problem: str, names: list[str]) -> Targets:
    chosen = np.zeros(len(labels), np.bool_)
    for name in names:
        if not (found := matches(labels, name)).any():
            some = ", ".join(map(str, classes[:12].tolist())) + (", ..." * (len(classes) > 12))
            raise InputError(f"--positive names {name!r}, which no sample has; choose from {some}")
        chosen |= found
    if chosen.all() or not chosen.any():
        raise InputError("--positive leaves one class; name some of the labels, but not all")
    own = len(classes) == 2
    pair = labels[[chosen.argmin(), chosen.argmax()]] if own else np.array([-1, 1])
    return Targets(problem, [np.where(chosen, 1.0, -1.0)], pair)
