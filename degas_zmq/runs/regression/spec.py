"""Turns the options of the command, of a configuration file and of `dz.fit` into a `ModelSpec`."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data import formats, names
from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import Source
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import synonyms
from degas_zmq.data.values.arrays import real
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.vectors import Indices
from degas_zmq.model.features import FeatureNames, Named, feature_groups
from degas_zmq.model.fitted import FittedModel
from degas_zmq.model.labels import name_and_number, named_numbers, spelled
from degas_zmq.model.spec import Folding, ModelSpec, Penalties, Start
from degas_zmq.model.targets import Targets, typed_factors
from degas_zmq.runs.config import Config
from degas_zmq.runs.options import ModelOptions
from degas_zmq.runs.regression.model_file import load_model

DEFAULT_L1_FRAC = 0.01
PATH_LENGTH = 100
PATH_RATIO = 1e-3
FACTORS_FLAG = "--penalty-factors"


def spec_of(config: Config, notes: list[str]) -> ModelSpec:
    """Return what `config` asks to fit. Remarks for the user go to `notes`."""
    options = config.model
    spec = ModelSpec(
        penalties=_penalties(options, notes),
        problem=options.problem,
        loss_options=options.loss_options,
        positive=options.positive,
        intercept=not options.no_intercept,
        standardize=options.standardize,
        nonnegative=options.nonnegative,
        factors=_factors(options.penalty_factors),
        groups=options.feature_groups and partial(_groups, options.feature_groups),
        lower=_bounds(options.lower, "--lower", -np.inf),
        upper=_bounds(options.upper, "--upper", np.inf),
        folds=Folding("random", options.cv, config.settings.seed) if options.cv else None,
        method=options.method,
        blocks=options.blocks,
    )
    if options.class_weight == ["balanced"]:
        spec = replace(spec, class_weight="balanced")
    elif options.class_weight is not None:
        spec = replace(spec, class_weight=partial(typed_factors, options.class_weight))
    if options.warm_start is None:
        return spec
    try:
        return replace(
            spec, start=partial(_start, load_model(Path(options.warm_start).expanduser()))
        )
    except InputError:
        if not config.run.resume:  # a checkpoint must not depend on another folder
            raise
        notes.append(f"went on without --warm-start: {options.warm_start} has no model")
        return spec


def _penalties(options: ModelOptions, notes: list[str]) -> Penalties:
    if options.on_path:
        shares = np.geomspace(1.0, options.path_ratio or PATH_RATIO, options.path or PATH_LENGTH)
        return Penalties(shares.tolist(), [options.l2] * len(shares), relative=True)
    if options.cv:
        notes.append("--cv scores the one l1 that was given; --path 100 in its place chooses l1")
    if options.l1 is not None:
        return Penalties([options.l1], [options.l2])
    if options.l2 and options.l1_frac is None:
        notes.append(
            f"the default --l1-frac {DEFAULT_L1_FRAC} applies beside --l2, which makes an "
            "elastic net; --l1 0 gives ridge"
        )
    share = DEFAULT_L1_FRAC if options.l1_frac is None else options.l1_frac
    return Penalties([share], [options.l2], relative=True)


def _factors(given: str | None) -> Any:
    """Read `NAME=X,...`, or else the name of a file."""
    if given is None:
        return None
    if "=" not in given or os.path.isfile(given):  # noqa: PTH113 (pathlib raises on a long list)
        return lambda features: read_factors(given, features.width)
    return Named(named_numbers(given.split(","), FACTORS_FLAG, finite=False), 1.0)


def _bounds(items: list[str] | None, flag: str, usual: float) -> Named | None:
    """Read `NAME=X` as for the factors, and a bare X for all other features."""
    if items is None:
        return None
    named = {}
    for item in items:
        name, number = name_and_number(item)
        if np.isnan(number) or ("=" in item and not name):
            raise InputError(f"{flag} has {item!r}; give NAME=X, or one number for all features")
        named[name] = number
    rest = named.pop("", usual)
    return Named(named, rest)


def _groups(given: str, features: FeatureNames) -> Indices:
    """Read the word `columns`, or else a file with a label for each feature."""
    if given == "columns":
        if features.schema.columns is None:
            raise InputError("--feature-groups columns needs a table; give a file of labels")
        return feature_groups(given, features)
    if not Path(given).expanduser().exists():
        raise InputError(f"--feature-groups {given} is not a file; check the path, or give columns")
    labels = _read_vector(Source(given, ReadOptions(missing_words=[])), features.width)
    if len(labels) != features.width or (labels != labels).any():
        raise InputError(
            f"{given} has {names.counted(int((labels == labels).sum()), 'label')}; give one for "
            f"each of the {features.width:,} features, in the order of coefficients.csv"
        )
    return np.unique(labels, return_inverse=True)[1]


def _start(earlier: FittedModel, schema: Schema, targets: Targets) -> Start:
    before = [spelled(label) for label in earlier.classes.tolist()]
    now = [spelled(label) for label in targets.classes.tolist()]
    found = synonyms.places(
        now, schema.decimal, before, earlier.schema.decimal, synonyms.label_meaning
    )
    is_alike = earlier.problem == targets.problem and (before or earlier.coef.ndim == 1)
    if not is_alike or found != list(range(len(before))):
        raise InputError(
            "--warm-start names a run with another problem or other classes; give a run like this"
        )
    coef = np.atleast_2d(earlier.coef)
    return Start(coef, np.atleast_1d(earlier.intercept), earlier.feature_names.tolist())


def _read_vector(source: Source, width: int) -> NDArray[Any]:
    """It is empty if the file's format holds only samples."""
    reader = getattr(formats.find(source), "read_vector", None)
    return np.ravel(reader(source, width) if reader else [])


def read_factors(name: str, width: int) -> Vector:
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
