"""Describes what to fit, in terms that belong to neither the command nor the estimators.

Nothing here depends on the data. An option that does, such as a bound by name, is kept as it was
given, and is resolved when the plan is made.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Indices


class Penalties(Struct, frozen=True):
    """The penalties of all models, in the order of the path. `Plan` explains the first four."""

    l1: Sequence[float]
    l2: Sequence[float]
    relative: bool = False
    l2_per_l1: Sequence[float] | None = None
    on_sum: bool = False  # whether they stand beside the sum of the losses, and not their mean

    @classmethod
    def mixed(cls, strengths: Any, ratios: Any, *, on_sum: bool = False) -> "Penalties":
        """Take every strength for each of the L1 penalty's shares `ratios`, end to end."""
        shares = np.asarray(ratios)
        l1, l2 = (np.outer(share, strengths).ravel().tolist() for share in (shares, 1 - shares))
        return cls(l1, l2, on_sum=on_sum)


class Folding(Struct, frozen=True):
    """Asks for `count` folds, in which a row's place follows from its position and its class.

    random       by `seed`: dealt class by class in a single file, and else hashed
    hashed       by `seed` and the position alone
    consecutive  as scikit-learn's `KFold`
    stratified   as its `StratifiedKFold`
    """

    kind: Literal["random", "hashed", "consecutive", "stratified"]
    count: int
    seed: int = 0


class Splits(Struct, frozen=True):
    """Asks for the folds that a splitter made of rows in the caller's memory."""

    rows: list[tuple[Indices, Indices]]  # to train on and to hold out. A row may repeat
    weights: Vector
    labels: NDArray[Any]  # as stored


class Start(Struct, frozen=True):
    """A model to start from. Its features are matched by name if both sides have names."""

    coef: Vector  # (models, features)
    intercept: Vector  # (models,)
    names: Sequence[str] | None = None


class ModelSpec(Struct, frozen=True, kw_only=True):
    """`features.py` lists the forms of the options that have a value for each feature."""

    penalties: Penalties
    problem: str | None = None  # None: as the labels suggest
    loss_options: Mapping[str, float] = field(default_factory=dict)
    target_count: int = 1  # columns of numbers, each of which gets a model
    positive: list[str] | None = None  # the labels that become +1, as typed
    classes: NDArray[Any] | None = None  # a classifier's labels, for which the stored ones stand
    class_weight: Literal["balanced"] | Callable[[Any], Vector] | None = None  # of a `Census`
    intercept: bool = True
    standardize: bool = False
    nonnegative: bool = False
    factors: Any = None
    groups: Any = None
    lower: Any = None
    upper: Any = None
    start: Callable[[Any, Any], Start | None] | None = None  # of the `Schema` and the `Targets`
    folds: Folding | Splits | None = None
    method: str = "auto"
    blocks: int | None = None
    max_stages: int | None = None
    polish: bool = False

    @property
    def fold_count(self) -> int:
        if self.folds is None:
            return 0
        return self.folds.count if isinstance(self.folds, Folding) else len(self.folds.rows)
