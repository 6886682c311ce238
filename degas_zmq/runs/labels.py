"""From the user's labels to the targets of the models."""

from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.dataset import Dataset
from degas_zmq.data.tables import spelling, synonyms
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError

MAX_CLASSES = 1_000


class Targets(Struct, frozen=True):
    problem: str
    vectors: list[Vector]  # one, or one per class against the rest
    classes: NDArray[Any]  # the negative then the positive label; or all; or none, for values

    @property
    def codes(self) -> NDArray[np.int64]:
        """Each sample's place in `classes`, or 0 for values."""
        if len(self.classes) > 2:
            return np.asarray(np.argmax(self.vectors, axis=0), np.int64)
        return ((self.vectors[0] > 0) & (len(self.classes) > 0)).astype(np.int64)


def make_targets(
    labels: NDArray[Any],
    problem: str | None,
    positive: list[str] | None,
    weights: Vector | None = None,
) -> Targets:
    """A label that only samples of weight 0 have is no class, and is -1 in every vector."""
    text = labels.dtype.kind in "USO"
    if problem == "lasso" and positive is None:
        if text:
            raise InputError(
                f"the targets are text, such as {str(labels[0])!r}; give --problem logistic, or "
                "--positive with the labels that count as +1"
            )
        return Targets("lasso", [labels.astype(np.float64)], np.empty(0))
    classes = _distinct(labels, weights)
    if text and _has_rival_truths(classes):
        labels = _truths_in_lower_case(labels)
        classes = _distinct(labels, weights)
    if positive is not None:
        return _binary(labels, classes, problem or "logistic", positive)
    if problem is None and not text and len(classes) != 2:
        return make_targets(labels, "lasso", None)
    if len(classes) == 1:
        only = spelled(classes.tolist()[0])
        raise InputError(f"all targets are of one class, {only}; logistic needs two")
    if len(classes) > 2 and not text and (classes != np.round(classes)).any():
        raise InputError("the targets are continuous; give --problem lasso, or --positive")
    if len(classes) > MAX_CLASSES:
        raise InputError(f"the targets have over {MAX_CLASSES:,} classes; check --target")
    modelled = classes[1:] if len(classes) == 2 else classes
    return Targets("logistic", [np.where(labels == c, 1.0, -1.0) for c in modelled], classes)


def _distinct(labels: NDArray[Any], weights: Vector | None) -> NDArray[Any]:
    weighed = labels if weights is None else labels[weights > 0]
    return np.unique(weighed, return_counts=True)[0]  # without counts, NumPy imports much more


def _has_rival_truths(classes: NDArray[Any]) -> bool:
    """Whether true or false is spelled in several ways. A single spelling stays the user's own."""
    truths = [name.lower() for name in classes.tolist() if name.lower() in spelling.TRUTH]
    return len(set(truths)) < len(truths)


def _truths_in_lower_case(labels: NDArray[Any]) -> NDArray[Any]:
    names, codes = np.unique(labels, return_inverse=True)
    lowered = [name.lower() if name.lower() in spelling.TRUTH else name for name in names.tolist()]
    return np.array(lowered)[codes]


def matches(labels: NDArray[Any], name: str, decimal: str | None = None) -> NDArray[np.bool_]:
    """Where a label is the one that the user typed: 1 is 1.0, and true is True and 1.

    Text that is there as typed means itself alone, so that 01 and 1 can be told apart.
    `decimal` is the mark of the labels' file.
    """
    truth = spelling.TRUTH.get(name.lower())
    if labels.dtype.kind not in "USO":
        try:
            value = int(name) if name.lstrip("+-").isdecimal() else float(name)
            return np.asarray(labels == (value if labels.dtype.kind in "iu" else float(value)))
        except (ValueError, OverflowError):
            return np.zeros(len(labels), np.bool_) if truth is None else labels == truth
    as_typed = np.asarray(labels == name)
    if truth is None and (as_typed.any() or synonyms.number(name, None) is None):
        return as_typed
    distinct = _distinct(labels, None).tolist()
    alike = [label for label in distinct if label.lower() == name.lower()]
    if not alike:
        meant = synonyms.label_meaning(name, None)
        alike = [label for label in distinct if synonyms.label_meaning(label, decimal) == meant]
        if len({label.lower() for label in alike}) > 1:
            return as_typed  # it could be either
    return np.isin(labels, alike)


def spelled(label: object) -> str:
    """A label as files have it: 1 rather than 1.0, and true rather than True."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).lower() if isinstance(label, bool) else str(label)


def named_numbers(items: list[str], flag: str, *, finite: bool = True) -> dict[str, float]:
    """`NAME=X` for each item, where X is 0 or more. A name may hold `=` itself."""
    numbers = {}
    for item in items:
        name, _, text = item.rpartition("=")
        try:
            number = float(text)
        except ValueError:
            number = np.nan
        if not (name.strip() and number >= 0 and (number < np.inf or not finite)):
            raise InputError(f"{flag} has {item!r}; give NAME=X, with a number X of 0 or more")
        numbers[name.strip()] = number
    return numbers


def balanced(codes: NDArray[np.int64], weights: Vector) -> Vector:
    """`weights` scaled so that all classes have the same total, and the sum stays."""
    totals = np.bincount(codes, weights)
    share = totals.sum() / np.count_nonzero(totals)
    scaled: Vector = weights * share / np.where(totals > 0, totals, 1.0)[codes]
    return scaled


def sample_weights(targets: Targets, dataset: Dataset, by_class: list[str] | None) -> Vector | None:
    """The file's weights, times those that `--class-weight` gives to the labels."""
    weights, labels = dataset.weights, dataset.targets
    assert labels is not None
    if by_class is not None:
        if not len(targets.classes):
            raise InputError("--class-weight needs classes; give --problem logistic, or --positive")
        weights = np.ones(len(labels)) if weights is None else weights
        if by_class == ["balanced"]:
            weights = balanced(targets.codes, weights)
        else:
            present = _distinct(labels, dataset.weights)
            for name, factor in named_numbers(by_class, "--class-weight").items():
                named = _having(labels, present, name, "--class-weight")
                weights = np.where(named, factor, 1.0) * weights
    if weights is not None and len(targets.classes):
        totals = np.bincount(targets.codes, weights)
        if not totals.all():
            label = spelled(targets.classes.tolist()[totals.argmin()])
            raise InputError(f"class {label} has no weight; give it some, or remove its samples")
    return weights


def _having(labels: NDArray[Any], classes: NDArray[Any], name: str, flag: str) -> NDArray[np.bool_]:
    """Where `labels` are the one that the user named, which has to be among `classes`."""
    if not matches(classes, name).any():
        some = ", ".join(map(spelled, classes[:12].tolist())) + (", ..." * (len(classes) > 12))
        raise InputError(f"{flag} names {name!r}, which no sample has; choose from {some}")
    return np.isin(labels, classes[matches(classes, name)])


def _binary(labels: NDArray[Any], classes: NDArray[Any], problem: str, names: list[str]) -> Targets:
    chosen = np.zeros(len(labels), np.bool_)
    for name in names:
        chosen |= _having(labels, classes, name, "--positive")
    is_positive = np.isin(classes, labels[chosen])
    if is_positive.all() or not is_positive.any():
        raise InputError("--positive leaves one class; name some of the labels, but not all")
    pair = classes[np.argsort(is_positive)] if len(classes) == 2 else np.array([-1, 1])
    return Targets(problem, [np.where(chosen, 1.0, -1.0)], pair)
