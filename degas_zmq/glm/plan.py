"""What to fit on one data set: every target, at every penalty, on every fold."""

from collections.abc import Sequence

from msgspec import Struct, field

from degas_zmq.engine.operator import Vector


class Fold(Struct, frozen=True, kw_only=True):
    """Weights of the samples in a fit, and in its score."""

    train: Vector
    test: Vector
    penalty_scale: float = 1.0  # multiplies both penalties


class Plan(Struct, frozen=True, kw_only=True):
    """Vectors of samples are in the data's own order. Weights need not sum to 1."""

    loss: str
    targets: Sequence[Vector]  # one per model; ±1 for the logistic loss
    l1: Sequence[float]  # the penalties, in the order of the path
    l2: Sequence[float]
    relative: bool = False  # `l1` are shares of the smallest l1 that gives w = 0 for every target
    l2_per_l1: Sequence[float] | None = None  # adds this multiple of each final l1 to l2
    weights: Vector | None = None
    folds: Sequence[Fold] = field(default_factory=tuple)
    intercept: bool = True
    standardize: bool = False
    nonnegative: bool = False
    factors: Vector | None = None  # per feature; they multiply both penalties; inf leaves it out
    unit: float = 1.0  # a feature is its stored value times this
    start: Vector | None = None  # a row per target: coefficients, then the intercept
    method: str = "auto"
    blocks: int | None = None
    max_stages: int | None = None  # per model
    polish: bool = False  # end with Newton steps where they are cheap
    direct: bool = False  # nobody counts on updates, so small stages may be exact Newton steps

    @property
    def is_path(self) -> bool:
        return len(self.l1) > 1
