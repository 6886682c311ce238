"""Makes the plan of a spec's models, from what reading the data found out."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.data.names import quoted
from degas_zmq.data.shards.survey import Summary
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.coordinates import Constraints
from degas_zmq.glm.fitting import check_loss
from degas_zmq.glm.losses import LOSSES, loss_class, make_loss
from degas_zmq.glm.plan import Plan
from degas_zmq.model import features
from degas_zmq.model.features import FeatureNames
from degas_zmq.model.memory import Memory
from degas_zmq.model.spec import ModelSpec
from degas_zmq.model.targets import Census, Targets, make_targets

UNEVEN_SCALES = 200.0  # the ratio of two features' rough deviations that is worth a note


class Planned(Struct, frozen=True):
    plan: Plan  # its folds come later, from folds.py
    targets: Targets
    weight: float  # of all samples, with their classes' factors
    notes: list[str]
    cautions: list[str]  # notes on what is likely a mistake, which Python gives as warnings
    held_out: Vector | None = None  # the weight that each fold holds out


def make_plan(
    spec: ModelSpec,
    summary: Summary,
    census: Census | None,
    weight_unit: float = 1.0,
    memory: Memory | None = None,
) -> Planned:
    """Plan the models. Equal weights are not stored, and `weight_unit` is then their value.

    Given the `memory`, models that cannot fit in it are refused.
    """
    notes, cautions = list(summary.notes), list(summary.cautions)
    targets = make_targets(spec, census, whole=summary.whole_labels)
    if spec.problem is None:
        notes.append(f"the targets suggest a {targets.problem} model; --problem overrides")
    if "exposure" in summary.schema.offsets and not loss_class(targets.problem).has_log_link:
        notes.append(f"a {targets.problem} model has no log link; --exposure adds the logarithm")
    weight = summary.weight if targets.census is None else targets.weight_of_classes().sum()
    weight = float(weight * weight_unit)
    penalties = spec.penalties
    divisor = weight if penalties.on_sum else 1.0
    plan = Plan(
        loss=targets.problem,
        loss_options=_loss_options(spec, targets),
        targets=targets.models,
        l1=[l1 / divisor for l1 in penalties.l1],
        l2=[l2 / divisor for l2 in penalties.l2],
        relative=penalties.relative,
        l2_per_l1=penalties.l2_per_l1,
        class_weights=targets.class_weights,
        intercept=spec.intercept,
        standardize=spec.standardize,
        nonnegative=spec.nonnegative,
        names=summary.feature_names,
        unit=summary.scale,
        method=spec.method,
        blocks=spec.blocks,
        max_stages=spec.max_stages,
        polish=spec.polish,
    )
    if memory is not None:
        memory.check(plan, summary, spec.fold_count)
    names = FeatureNames(summary.schema, summary.feature_names, cautions)
    plan = _with_feature_options(plan, spec, names)
    if spec.start is not None and (start := spec.start(summary.schema, targets)) is not None:
        rows, matched = features.warm_start(start, names)
        plan = replace(plan, start=rows)
        if matched < names.width:
            notes.append(f"--warm-start has {matched:,} of {names.width:,} features; the rest: 0")
    check_loss(plan, has_offsets=summary.offsets_digest is not None)
    if not (plan.standardize or plan.factors is not None) and any([*plan.l1, *plan.l2]):
        cautions += _uneven_scales(summary, names)
    return Planned(plan, targets, weight, notes, cautions)


def _with_feature_options(plan: Plan, spec: ModelSpec, names: FeatureNames) -> Plan:
    if all(option is None for option in (spec.factors, spec.groups, spec.lower, spec.upper)):
        return plan
    if spec.factors is not None:
        plan = replace(plan, factors=features.penalty_factors(spec.factors, names))
    if spec.groups is not None:
        plan = replace(plan, groups=features.feature_groups(spec.groups, names))
    if spec.lower is not None:
        plan = replace(plan, lower=features.bounds(spec.lower, "--lower", -np.inf, names))
    if spec.upper is not None:
        plan = replace(plan, upper=features.bounds(spec.upper, "--upper", np.inf, names))
    if any(isinstance(option, features.Named) for option in (spec.factors, spec.lower, spec.upper)):
        plan = replace(plan, names=names.spelled)  # messages then use the names that were typed
    Constraints(plan, names.width, make_loss(plan.loss, plan.loss_options).outputs)  # checks them
    return plan


def _loss_options(spec: ModelSpec, targets: Targets) -> dict[str, float]:
    loss = make_loss(targets.problem, {**spec.loss_options, "classes": len(targets.classes)})
    for name in spec.loss_options.keys() - loss.options.keys():
        owner = next(other for other in LOSSES if name in loss_class(other).defaults)
        raise InputError(f"--{name} is for --problem {owner}; give that, or leave it out")
    return loss.options


def _uneven_scales(summary: Summary, names: FeatureNames) -> list[str]:
    """Return a note if the columns of numbers differ so in scale that the penalty is unfair."""
    if not any(summary.deviations):
        return []
    columns = [column.name for column in summary.schema.columns or []] or names.spelled
    scales = sorted(pair for pair in zip(summary.deviations, columns, strict=True) if pair[0] > 0)
    if not scales or not scales[-1][0] >= UNEVEN_SCALES * scales[0][0]:
        return []
    (least, smallest), (most, largest) = scales[0], scales[-1]
    return [
        f"{quoted(largest)} varies about {float(f'{most / least:.1g}'):,.0f} times as much as "
        f"{quoted(smallest)}, and the penalty favours features of large scale; --standardize "
        "treats them alike"
    ]
