"""Options that have a value for each feature: penalty factors, groups, bounds, a warm start.

Each becomes a vector in the order of coefficients.csv, that is, after text columns are encoded.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data import formats, names
from degas_zmq.data.catalog import Summary
from degas_zmq.data.files.source import Source
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import synonyms
from degas_zmq.data.values.arrays import real
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.coordinates import Constraints
from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.vectors import Indices
from degas_zmq.runs.config import Config
from degas_zmq.runs.regression.labels import name_and_number, named_numbers, spelled
from degas_zmq.runs.regression.model import SavedModel, feature_names, load_model
from degas_zmq.runs.regression.targets import Targets

FACTORS_FLAG = "--penalty-factors"


def with_feature_options(
    plan: Plan, config: Config, summary: Summary, targets: Targets, notes: list[str]
) -> Plan:
    """`plan` with those of the options that were given. Remarks for the user go to `notes`."""
    options = config.model
    if options.penalty_factors is not None:
        plan = replace(plan, factors=penalty_factors(options.penalty_factors, summary))
    if options.feature_groups is not None:
        plan = replace(plan, groups=feature_groups(options.feature_groups, summary))
    if options.lower is not None:
        plan = replace(plan, lower=bounds(options.lower, "--lower", -np.inf, summary))
    if options.upper is not None:
        plan = replace(plan, upper=bounds(options.upper, "--upper", np.inf, summary))
    plan = replace(plan, names=summary.feature_names or feature_names(summary).tolist())
    Constraints(plan, summary.width, make_loss(plan.loss, plan.loss_options).outputs)  # checks them
    if options.warm_start is not None:
        try:
            earlier = load_model(Path(options.warm_start).expanduser())
        except InputError:
            if config.run.resume:  # a checkpoint must not depend on another folder
                notes.append(f"went on without --warm-start: {options.warm_start} has no model")
                return plan
            raise
        plan = replace(plan, start=warm_start(earlier, summary, targets, notes))
    return plan


def penalty_factors(given: str, summary: Summary) -> Vector:
    """From a file, or from `NAME=X,...`, where a text column stands for all of its levels."""
    if "=" not in given or os.path.isfile(given):  # noqa: PTH113 (pathlib raises on a long list)
        return _read_factors(given, summary.schema.width)
    return _by_name(
        named_numbers(given.split(","), FACTORS_FLAG, finite=False), FACTORS_FLAG, 1.0, summary
    )


def bounds(items: list[str], flag: str, usual: float, summary: Summary) -> Vector:
    """From `NAME=X` as for the factors, and a bare X for all other features."""
    named = {}
    for item in items:
        name, number = name_and_number(item)
        if np.isnan(number) or ("=" in item and not name):
            raise InputError(f"{flag} has {item!r}; give NAME=X, or one number for all features")
        named[name] = number
    rest = named.pop("", usual)
    return _by_name(named, flag, rest, summary)


def feature_groups(given: str, summary: Summary) -> Indices:
    """From `columns`, or a file with a label for each feature."""
    columns, width = summary.schema.columns, summary.schema.width
    if given == "columns":
        if columns is None:
            raise InputError("--feature-groups columns needs a table; give a file of labels")
        return np.arange(len(columns)).repeat([column.width for column in columns])
    if not Path(given).expanduser().exists():
        raise InputError(f"--feature-groups {given} is not a file; check the path, or give columns")
    source = Source(given, ReadOptions(missing_words=[]))
    labels = _read_vector(source, width)
    if len(labels) != width or (labels != labels).any():
        raise InputError(
            f"{given} has {names.counted(int((labels == labels).sum()), 'label')}; give one for "
            f"each of the {width:,} features, in the order of coefficients.csv"
        )
    return np.unique(labels, return_inverse=True)[1]


def _by_name(numbers: dict[str, float], flag: str, usual: float, summary: Summary) -> Vector:
    """A name is a feature's or its column's. Features that none names get `usual`."""
    features = feature_names(summary).tolist()
    owners = [c.name for c in summary.schema.columns or [] for _ in range(c.width)] or features
    values = np.full(len(features), usual)
    for name, number in numbers.items():
        named = [name in pair for pair in zip(features, owners, strict=True)]
        if not any(named):
            listing = names.listing(dict.fromkeys(owners))
            raise InputError(f"{flag} names {name!r}, which is no feature; choose from {listing}")
        values[named] = number
    return values


def _read_vector(source: Source, width: int) -> NDArray[Any]:
    """It is empty if the file's format holds only samples."""
    reader = getattr(formats.find(source), "read_vector", None)
    return np.ravel(reader(source, width) if reader else [])


def _read_factors(name: str, width: int) -> Vector:
    if not Path(name).expanduser().exists():
        raise InputError(f"{FACTORS_FLAG} {name} is not a file; check the path, or give NAME=X,...")
    source = Source(name, ReadOptions())
    source.holds_numbers = True
    source.allows_infinity = True
    try:
        factors = real(_read_vector(source, width), name).astype(np.float64)
    except InputError as refusal:  # a bare list of numbers may have several on a line
        try:
            factors = np.array(bytes(source.content).split(), np.float64)
        except ValueError:
            raise refusal from None
    if len(factors) != width:
        raise InputError(
            f"{name} has {names.counted(len(factors), 'value')}; give a number of 0 or more for "
            f"each of the {width:,} features, in the order of coefficients.csv"
        )
    if not (is_valid := factors >= 0).all():
        row = is_valid.argmin()
        raise InputError(
            f"{name}, row {row} (counting from 0): the factor is {factors[row]:g}; "
            "give a number of 0 or more"
        )
    return factors


def warm_start(earlier: SavedModel, summary: Summary, targets: Targets, notes: list[str]) -> Vector:
    """A row per target or output, with the intercept last. Features are matched by name."""
    before = [spelled(label) for label in earlier.classes.tolist()]
    now = [spelled(label) for label in targets.classes.tolist()]
    found = synonyms.places(
        now, summary.schema.decimal, before, earlier.schema.decimal, synonyms.label_meaning
    )
    if earlier.problem != targets.problem or found != list(range(len(before))):
        raise InputError(
            "--warm-start names a run with another problem or other classes; give a run like this"
        )
    features = feature_names(summary)
    shared, here, there = np.intersect1d(features, earlier.feature_names, return_indices=True)
    if not len(shared):
        raise InputError("--warm-start names a run with none of these features; give another run")
    if len(shared) < len(features):
        notes.append(f"--warm-start has {len(shared):,} of {len(features):,} features; the rest: 0")
    start = np.zeros((earlier.intercept.size, len(features) + 1))
    start[:, here] = earlier.coef[..., there]
    start[:, -1] = earlier.intercept
    return start
