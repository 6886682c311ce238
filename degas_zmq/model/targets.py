"""From the data's distinct labels to the targets and class weights of the models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.shards.survey import Summary
from degas_zmq.data.tables import spelling
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.losses import loss_class
from degas_zmq.glm.plan import ClassWeights, Target
from degas_zmq.glm.vectors import Indices, Mask
from degas_zmq.model.labels import matches, named_numbers, spelled
from degas_zmq.model.spec import ModelSpec

MAX_CLASSES = 1_000
LISTED = 12  # labels in a message


class Census(Struct, frozen=True):
    """The labels that rows of some weight have. Of a continuum: a few, then NaN for the rest."""

    labels: NDArray[Any]  # as the file has them; two spellings of true are the same here
    stored: Vector  # as the shards have them, ascending
    rows: Vector
    weights: Vector

    @classmethod
    def of(cls, summary: Summary, classes: NDArray[Any] | None = None) -> "Census | None":
        """Return None for a continuum. A caller's `classes` all count, with weight or without."""
        labels, rows, weights = summary.labels, summary.label_rows, summary.label_weights
        stored = summary.stored_labels
        if labels is None or stored is None or rows is None or weights is None:
            return None
        if classes is not None:
            return cls(classes, stored, rows.astype(float), weights)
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
    factors: Vector = np.empty(0)  # of the weights, for each label of the census

    @property
    def class_weights(self) -> ClassWeights | None:
        if self.census is None or (self.factors == 1).all():
            return None
        stored = self.census.stored
        known = ~np.isnan(stored)
        other = 1.0 if known[-1] else float(self.factors[-1])
        return ClassWeights(stored[known], self.factors[known], other)

    def weight_of_classes(self) -> Vector:
        assert self.census is not None
        return self.by_class(self.factors * self.census.weights)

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


def make_targets(spec: ModelSpec, census: Census | None, *, whole: bool) -> Targets:
    """Decide the loss, the classes and their weights. `whole` says if all labels are integers."""
    if spec.classes is not None:
        assert census is not None
        return _of_classifier(spec, census)
    if spec.positive is not None:
        assert census is not None
        targets = _binary(census, spec.problem or "logistic", spec.positive)
    else:
        targets = _of_labels(spec, census, whole=whole)
    if targets.census is None:
        if spec.class_weight is not None:
            raise InputError("--class-weight needs classes; give --problem logistic, or --positive")
        return targets
    targets = replace(targets, factors=_factors(spec, targets))
    if not (totals := targets.weight_of_classes()).all():
        label = spelled(targets.classes.tolist()[totals.argmin()])
        raise InputError(f"class {label} has no weight; give it some, or remove its samples")
    return targets


def typed_factors(items: list[str], census: Census) -> Vector:
    """Return the factor that `--class-weight` gives each label of the census."""
    factors = np.ones(len(census.labels))
    for name, factor in named_numbers(items, "--class-weight").items():
        factors[census.named(name, "--class-weight")] *= factor
    return factors


def _of_labels(spec: ModelSpec, census: Census | None, *, whole: bool) -> Targets:
    is_text = census is not None and census.labels.dtype.kind in "USO"
    count = MAX_CLASSES + 1 if census is None else len(set(census.labels.tolist()))
    problem = spec.problem or ("logistic" if is_text or count == 2 else "lasso")
    loss = loss_class(problem)
    if census is not None and is_text and not loss.classifies:
        raise InputError(
            f"the targets are text, such as {str(census.labels[0])!r}; give --problem logistic, or "
            "--positive with the labels that count as +1"
        )
    if not loss.classifies:
        return Targets(problem, [Target(k) for k in range(spec.target_count)], np.empty(0))
    if count > 2 and not is_text and not whole:
        raise InputError("the targets are continuous; give --problem lasso, or --positive")
    if census is None or count > MAX_CLASSES:
        raise InputError(f"the targets have over {MAX_CLASSES:,} classes; check --target")
    classes, codes = np.unique(census.labels, return_inverse=True)
    if count == 1:
        only = spelled(classes.tolist()[0])
        raise InputError(f"all targets are of one class, {only}; {problem} needs two")
    return _of_classes(problem, census, classes, codes)


def _of_classifier(spec: ModelSpec, census: Census) -> Targets:
    """Keep scikit-learn's classes, but for those of no weight in a softmax model, which they bend.

    Two classes always get one logistic model.
    """
    problem, every = str(spec.problem), np.arange(len(census.labels))
    factors = _factors(spec, Targets(problem, [], census.labels, census, every))
    has_weight = factors * census.weights > 0
    if has_weight.sum() < 2:
        raise InputError(
            f"all weighted samples are of one class, {census.labels[has_weight.argmax()]}; "
            "give samples of at least 2 classes"
        )
    kept = has_weight | (not loss_class(problem).joint)
    codes = np.where(kept, np.cumsum(kept) - 1, 0)
    problem = "logistic" if kept.sum() == 2 else problem
    return replace(_of_classes(problem, census, census.labels[kept], codes), factors=factors)


def _of_classes(problem: str, census: Census, classes: NDArray[Any], codes: Indices) -> Targets:
    if not loss_class(problem).joint:
        modelled = [1] if len(classes) == 2 else range(len(classes))
        models = [_against_the_rest(census, codes == code) for code in modelled]
    elif np.array_equal(census.stored, codes):
        models = [Target()]
    else:
        models = [Target(labels=tuple(census.stored.tolist()), classes=tuple(codes.tolist()))]
    return Targets(problem, models, classes, census, codes)


def _factors(spec: ModelSpec, targets: Targets) -> Vector:
    """Return what the weights of each label of the census are multiplied by."""
    census = targets.census
    assert census is not None
    if spec.class_weight is None:
        return np.ones(len(census.labels))
    if spec.class_weight == "balanced":  # all classes get the same total, and the sum stays
        totals = targets.by_class(census.weights)
        share = totals.sum() / np.count_nonzero(totals)
        return np.asarray(share / np.where(totals > 0, totals, np.inf)[targets.codes])
    factors = spec.class_weight(census)
    with np.errstate(over="ignore"):
        if not np.isfinite((factors * census.weights).sum()):
            raise InputError("--class-weight makes the weights too large to add up; give less")
    return factors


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
    if loss_class(problem).has_log_link or loss_class(problem).joint:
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
