"""From the data's distinct labels to the targets and class weights of the models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.catalog import Summary
from degas_zmq.data.tables import spelling
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.losses import loss_class
from degas_zmq.glm.plan import ClassWeights, Target
from degas_zmq.glm.vectors import Indices, Mask
from degas_zmq.runs.regression.labels import balanced, matches, named_numbers, spelled

MAX_CLASSES = 1_000
LISTED = 12  # labels in a message


class Census(Struct, frozen=True):
    """The labels that rows of some weight have. Of a continuum: a few, then NaN for the rest."""

    labels: NDArray[Any]  # as the file has them; two spellings of true are the same here
    stored: Vector  # as the shards have them, ascending
    rows: Vector
    weights: Vector

    @classmethod
    def of(cls, summary: Summary) -> "Census | None":
        """None for a continuum."""
        labels, rows, weights = summary.labels, summary.label_rows, summary.label_weights
        stored = summary.stored_labels
        if labels is None or stored is None or rows is None or weights is None:
            return None
        is_text, present = labels.dtype.kind in "USO", rows > 0
        labels = _one_spelling_of_truths(labels[present]) if is_text else labels[present]
        return cls(labels, stored[present], rows[present].astype(float), weights[present])

    @classmethod
    def of_continuum(cls, labels: Vector, totals: Vector) -> "Census":
        """`totals` are the rows and the weights of `labels`, and then of all others."""
        present = totals[0] > 0
        stored = np.append(labels, np.nan)[present]
        return cls(stored, stored, *totals[:, present])

    def named(self, name: str, flag: str) -> Mask:
        """Which labels are the one that the user typed."""
        found = matches(self.labels, name)
        if not found.any():
            known = [label for label in dict.fromkeys(self.labels.tolist()) if label == label]
            some = ", ".join(map(spelled, known[:LISTED])) + ", ..." * (len(known) > LISTED)
            remedy = "check it" if np.isnan(self.stored[-1]) else f"choose from {some}"
            raise InputError(f"{flag} names {name!r}, which no sample has; {remedy}")
        return found


class Targets(Struct, frozen=True):
    problem: str
    models: list[Target]  # one, or one per class against the rest
    classes: NDArray[Any]  # the negative then the positive label; or all; or none, for values
    census: Census | None = None  # None for values
    codes: Indices | None = None  # the place in `classes` of each label of the census

    def by_class(self, values: Vector) -> Vector:
        """Sums of a value for each label of the census."""
        assert self.codes is not None
        return np.bincount(self.codes, values, len(self.classes)).astype(float)

    def class_codes(self, stored: Vector) -> Indices:
        """Each sample's place in `classes`, or 0 for values."""
        if self.census is None or self.codes is None:
            return np.zeros(len(stored), np.int64)
        places = np.minimum(np.searchsorted(self.census.stored, stored), len(self.codes) - 1)
        return np.where(self.census.stored[places] == stored, self.codes[places], 0)


def make_targets(
    census: Census | None, problem: str | None, positive: list[str] | None, *, whole: bool
) -> Targets:
    """`whole` says whether all labels that are numbers are whole ones."""
    if positive is not None:
        assert census is not None
        return _binary(census, problem or "logistic", positive)
    is_text = census is not None and census.labels.dtype.kind in "USO"
    count = MAX_CLASSES + 1 if census is None else len(set(census.labels.tolist()))
    problem = problem or ("logistic" if is_text or count == 2 else "lasso")
    loss = loss_class(problem)
    if census is not None and is_text and not loss.classifies:
        raise InputError(
            f"the targets are text, such as {str(census.labels[0])!r}; give --problem logistic, or "
            "--positive with the labels that count as +1"
        )
    if not loss.classifies:
        return Targets(problem, [Target()], np.empty(0))
    if count > 2 and not is_text and not whole:
        raise InputError("the targets are continuous; give --problem lasso, or --positive")
    if census is None or count > MAX_CLASSES:
        raise InputError(f"the targets have over {MAX_CLASSES:,} classes; check --target")
    classes, codes = np.unique(census.labels, return_inverse=True)
    if count == 1:
        only = spelled(classes.tolist()[0])
        raise InputError(f"all targets are of one class, {only}; {problem} needs two")
    if loss.joint:
        target = Target(labels=tuple(census.stored.tolist()), classes=tuple(codes.tolist()))
        return Targets(problem, [target], classes, census, codes)
    models = [_against_the_rest(census, codes == code) for code in range(count == 2, count)]
    return Targets(problem, models, classes, census, codes)


def label_factors(targets: Targets, by_class: list[str] | None) -> Vector:
    """What `--class-weight` gives each label of the census."""
    census = targets.census
    if census is None or targets.codes is None:
        if by_class is not None:
            raise InputError("--class-weight needs classes; give --problem logistic, or --positive")
        return np.empty(0)
    factors = np.ones(len(census.labels))
    if by_class == ["balanced"]:
        return balanced(targets.codes, census.weights) / census.weights
    for name, factor in named_numbers(by_class or [], "--class-weight").items():
        factors[census.named(name, "--class-weight")] *= factor
    with np.errstate(over="ignore"):
        totals = targets.by_class(factors * census.weights)
        if not np.isfinite(totals.sum()):
            raise InputError("--class-weight makes the weights too large to add up; give less")
    if not totals.all():
        label = spelled(targets.classes.tolist()[totals.argmin()])
        raise InputError(f"class {label} has no weight; give it some, or remove its samples")
    return factors


def class_weights(targets: Targets, factors: Vector) -> ClassWeights | None:
    if targets.census is None or (factors == 1).all():
        return None
    stored = targets.census.stored
    known = ~np.isnan(stored)
    return ClassWeights(stored[known], factors[known], 1.0 if known[-1] else float(factors[-1]))


def named_values(positive: Sequence[str], by_class: list[str] | None) -> Vector:
    """The numbers that the options name as labels, ascending."""
    weighted = named_numbers([] if by_class == ["balanced"] else by_class or [], "--class-weight")
    values = set()
    for name in (*positive, *weighted):
        try:
            values.add(float(spelling.TRUTH.get(name.lower(), name)))
        except ValueError:
            continue  # `Census.named` refuses it
    return np.array(sorted(value for value in values if value == value))


def _binary(census: Census, problem: str, names: list[str]) -> Targets:
    if loss_class(problem).domain or loss_class(problem).joint:
        raise InputError(
            f"--positive makes targets of ±1, which {problem} cannot fit; leave it out"
        )
    chosen = np.zeros(len(census.labels), np.bool_)
    for name in names:
        chosen |= census.named(name, "--positive")
    if chosen.all() or not chosen.any():
        raise InputError("--positive leaves one class; name some of the labels, but not all")
    is_own = len(set(census.labels.tolist())) == 2 and not np.isnan(census.stored[-1])
    pair = census.labels[[chosen.argmin(), chosen.argmax()]] if is_own else np.array([-1, 1])
    models = [_against_the_rest(census, chosen)]
    return Targets(problem, models, pair, census, chosen.astype(np.int64))


def _against_the_rest(census: Census, chosen: Mask) -> Target:
    return Target(positive=tuple(census.stored[chosen].tolist()))


def _one_spelling_of_truths(labels: NDArray[Any]) -> NDArray[Any]:
    """Lower case if true or false is spelled in several ways. A single one stays the user's own."""
    names = labels.tolist()
    truths = [name.lower() for name in names if name.lower() in spelling.TRUTH]
    if len(set(truths)) == len(truths):
        return labels
    return np.array([name.lower() if name.lower() in spelling.TRUTH else name for name in names])
