"""From a run's options, and what reading its data found out, to the plan of its models."""

import numpy as np
from msgspec import Struct

from degas_zmq.data.catalog import Summary
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.fitting import check_loss
from degas_zmq.glm.losses import LOSSES, loss_class, make_loss
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.matrix.weighting import WeightingSetup
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.tasks import total
from degas_zmq.runs.config import Config
from degas_zmq.runs.options import ModelOptions
from degas_zmq.runs.regression.targets import (
    Census,
    Targets,
    class_weights,
    label_factors,
    make_targets,
    named_values,
)

DEFAULT_L1_FRAC = 0.01
DEALT_ROWS = 10_000_000  # a single file of up to this many has its folds dealt by the master


class Planned(Struct, frozen=True):
    plan: Plan  # its folds come later, from folds.py
    targets: Targets
    factors: Vector  # of the weights, for each label of the census
    dealing: str  # how samples get their folds: "dealt" or "hashed"
    held_out: Vector | None = None  # the weight that each fold holds out

    def weight_of_classes(self) -> Vector:
        assert self.targets.census is not None
        return self.targets.by_class(self.factors * self.targets.census.weights)


def make_plan(config: Config, summary: Summary, census: Census | None, notes: list[str]) -> Planned:
    options = config.model
    targets = make_targets(census, options.problem, options.positive, whole=summary.whole_labels)
    _add_notes(options, targets, notes)
    if config.read.exposure is not None and not loss_class(targets.problem).domain:
        notes.append(f"a {targets.problem} model has no log link; --exposure adds the logarithm")
    factors = label_factors(targets, options.class_weight)
    share = DEFAULT_L1_FRAC if options.l1_frac is None else options.l1_frac
    plan = Plan(
        loss=targets.problem,
        loss_options=_loss_options(options, targets),
        targets=targets.models,
        l1=[share if options.l1 is None else options.l1],
        l2=[options.l2],
        relative=options.l1 is None,
        class_weights=class_weights(targets, factors),
        intercept=not options.no_intercept,
        standardize=options.standardize,
        nonnegative=options.nonnegative,
        names=summary.feature_names,
        unit=summary.scale,
        method=options.method,
        blocks=options.blocks,
    )
    by_feature = options.penalty_factors, options.feature_groups, options.lower, options.upper
    if any(option is not None for option in (*by_feature, options.warm_start)):
        from degas_zmq.runs.regression.features import with_feature_options

        plan = with_feature_options(plan, config, summary, targets, notes)
    check_loss(plan, has_offsets=summary.offsets_digest is not None)
    if options.on_path or options.cv:
        from degas_zmq.runs.regression.folds import check_folds
        from degas_zmq.runs.regression.path import with_path

        plan = with_path(plan, config, notes)
        if options.cv:
            check_folds(targets, factors, summary.rows, options.cv)
    is_dealt = summary.single_file and summary.rows <= DEALT_ROWS
    return Planned(plan, targets, factors, "dealt" if is_dealt else "hashed")


def census_of_continuum(data: Data, options: ModelOptions) -> Steps[Census]:
    """Too many labels to list; so a sweep counts those that the options name."""
    from degas_zmq.glm.matrix.labels import LabelTotals

    labels = named_values(options.positive or [], options.class_weight)
    context = WeightingSetup(class_weights=None).context(data.context)
    shares = data.division.for_sweep()
    (totals,) = yield from total(context, LabelTotals(labels=labels), shares, 2 * len(labels) + 2)
    return Census.of_continuum(labels, np.asarray(totals))


def _loss_options(options: ModelOptions, targets: Targets) -> dict[str, float]:
    loss = make_loss(targets.problem, options.loss_options | {"classes": len(targets.classes)})
    for name in options.loss_options.keys() - loss.options.keys():
        owner = next(other for other in LOSSES if name in loss_class(other).defaults)
        raise InputError(f"--{name} is for --problem {owner}; give that, or leave it out")
    return loss.options


def _add_notes(options: ModelOptions, targets: Targets, notes: list[str]) -> None:
    if options.problem is None:
        notes.append(f"the targets suggest a {targets.problem} model; --problem overrides")
    if options.l2 and options.l1 is None and options.l1_frac is None and not options.on_path:
        notes.append(
            f"the default --l1-frac {DEFAULT_L1_FRAC} applies beside --l2, which makes an "
            "elastic net; --l1 0 gives ridge"
        )
