"""Closed convex functions, known by their proximal maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.operators import checks


class Prox(ABC):
    """A closed convex function r. A subclass writes `prox`."""

    size: int | None = None  # the number of variables, if r fixes it

    @abstractmethod
    def prox(self, v: Vector, step: float) -> Vector:
        """argmin over u of r(u) + ‖u − v‖²/(2·step). It must not change `v`."""

    def prox_near(self, v: Vector, step: float, guess: Vector) -> Vector:
        """The same map. One that is computed by iteration starts from `guess`."""
        return self.prox(v, step)

    def restrict(self, block: slice) -> "Prox":
        """The term r_i of r(x) = Σ r_i(x_i) that acts on `block`, if r is such a sum."""
        raise InputError(
            f"{type(self).__name__} ties the blocks together; give a list with one term per "
            "block, or make a set the constraint of ExtendedADMM"
        )


ProxLike = Prox | Callable[[Vector, float], ArrayLike] | None


class ProxFunction(Prox):
    """A caller's `function(v, step)`. Given for all the blocks, it is applied to each."""

    def __init__(self, function: Callable[[Vector, float], ArrayLike]) -> None:
        self.function = function

    def prox(self, v: Vector, step: float) -> Vector:
        return same_shape("the proximal map", self.function(v, step), v)

    def restrict(self, block: slice) -> Prox:
        return self


class ElasticNet(Prox):
    """Σ l1_j·|x_j| + Σ l2_j·x_j²/2. Each weight is one number, or one per coordinate."""

    def __init__(self, l1: ArrayLike, l2: ArrayLike) -> None:
        self.l1 = checks.weights("l1", l1)
        self.l2 = checks.weights("l2", l2)
        self.size = checks.common_size("l1 and l2", map(checks.length, (self.l1, self.l2)))

    def prox(self, v: Vector, step: float) -> Vector:
        """sign(v)·max(|v| − step·l1, 0)/(1 + step·l2)."""
        threshold = step * self.l1
        return (v - np.clip(v, -threshold, threshold)) / (1.0 + step * self.l2)

    def restrict(self, block: slice) -> Prox:
        return ElasticNet(part(self.l1, block), part(self.l2, block))


class L1(ElasticNet):
    """Σ weight_j·|x_j|."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(weight, 0.0)


class SquaredL2(ElasticNet):
    """Σ weight_j·x_j²/2."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__(0.0, weight)


class GroupL2(Prox):
    """weight·Σ_g ‖x_g‖, where `groups` holds each coordinate's label; by default one group."""

    def __init__(self, weight: float = 1.0, groups: ArrayLike | None = None) -> None:
        self.weight = float(checks.weights("weight", checks.real("weight", weight, ndim=(0,))))
        self.groups = None
        if groups is not None:
            if np.ndim(groups) != 1:
                raise InputError("groups is not a vector; give one label for each coordinate")
            self.groups = np.unique(np.asarray(groups), return_inverse=True)[1]
            self.size = self.groups.size

    def prox(self, v: Vector, step: float) -> Vector:
        """v_g·max(1 − step·weight/‖v_g‖, 0), for each group g."""
        groups = np.zeros(v.size, dtype=np.intp) if self.groups is None else self.groups
        norms = np.sqrt(np.bincount(groups, weights=v * v))
        kept = np.maximum(norms - step * self.weight, 0.0)
        factors = np.divide(kept, norms, out=np.zeros_like(norms), where=norms > 0)
        return v * factors[groups]

    def restrict(self, block: slice) -> Prox:
        if self.groups is None:
            return super().restrict(block)
        inside = self.groups[block]
        if np.isin(self.groups, inside).sum() != inside.size:
            raise InputError(
                f"a group reaches outside the block {block.start}:{block.stop}; "
                "give block lengths that keep each group whole"
            )
        return GroupL2(self.weight, inside)


def part(values: Vector, block: slice) -> Vector:
    """A block of per-coordinate values; one number stands for every coordinate."""
    return values[block] if values.ndim else values


def same_shape(what: str, result: ArrayLike, argument: Vector) -> Vector:
    """The result of a caller's function, which broadcasting would let pass with a wrong shape."""
    array = np.asarray(result, dtype=np.float64)
    if array.shape != argument.shape:
        raise InputError(f"{what} returned shape {array.shape}; return shape {argument.shape}")
    return array


def as_prox(r: ProxLike) -> Prox:
    if isinstance(r, Prox):
        return r
    if r is None:
        return ElasticNet(0.0, 0.0)
    if isinstance(r, type) or not callable(r):
        raise InputError(f"{r!r} is not a proximal map; give one such as L1(0.1), or f(v, step)")
    return ProxFunction(r)


def per_block(r: ProxLike | Sequence[ProxLike], blocks: Sequence[slice]) -> list[Prox]:
    """The terms r_i, from a list of them or from one function of all of x that splits."""
    if not isinstance(r, Sequence):
        whole = as_prox(r)
        checks.common_size("r and x", [whole.size, blocks[-1].stop])
        return [whole] if len(blocks) == 1 else [whole.restrict(block) for block in blocks]
    if len(r) != len(blocks):
        raise InputError(f"r has {len(r)} terms for {len(blocks)} blocks; give one per block")
    terms = [as_prox(term) for term in r]
    for i, (term, block) in enumerate(zip(terms, blocks, strict=True)):
        checks.common_size(f"r[{i}] and its block", [term.size, block.stop - block.start])
    return terms
