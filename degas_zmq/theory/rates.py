"""Bounds on V(k) = E‖x(k) − x*‖² / ‖x(0) − x*‖², for T pseudo-contractive with modulus c.

A *rate* ρ means V(k) ≤ ρ^k. All follow from V(k+1) ≤ (1 − 1/m)·V(k) + (c²/m)·V(k − τ(k)).
"""

import math

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.theory.delays import Distribution, Growing


class Contraction(Struct, frozen=True):
    """All that the rates need to know of T: its modulus c and its number of blocks m."""

    modulus: float
    blocks: int

    def __post_init__(self) -> None:
        if not 0 < self.modulus < 1:
            raise InputError(f"the modulus is {self.modulus:g}; give one between 0 and 1")
        if self.blocks < 1:
            raise InputError(f"blocks is {self.blocks}; give at least 1")

    @property
    def centralized_rate(self) -> float:
        """ρ_c = 1 − (1 − c²)/m: coordinate updates with no delay."""
        return math.exp(-self._decay)

    @property
    def _decay(self) -> float:
        """ln(1/ρ_c), accurate both where ρ_c is near 1 and where it is near 0."""
        c, m = self.modulus, self.blocks
        return -2 * math.log(c) if m == 1 else -math.log1p(-(1 - c) * (1 + c) / m)

    def bounded_rate(self, max_delay: int) -> float:
        """ρ_a = ρ_c^(1/(1 + τ̄/m)), of Theorem 1."""
        return math.exp(-self._decay / (1 + max_delay / self.blocks))

    def earlier_rate(self, max_delay: int) -> float:
        """ρ_c^(1/(1 + τ̄)), by the lemma of Feyzmahdavian and Johansson: Figure 4's ρ₂."""
        return math.exp(-self._decay / (1 + max_delay))

    def arock_rate(self, max_delay: int) -> float:
        """1 − (1 − c²)/(m·(1 + 6·(τ̄/m + √(τ̄/m)))): the best known rate of ARock (Remark 2)."""
        ratio = max_delay / self.blocks
        return 1 - (1 - self.modulus**2) / (self.blocks * (1 + 6 * (ratio + math.sqrt(ratio))))

    def distribution_rate(self, delays: Distribution) -> float:
        """ρ_P of Theorem 2: where the chord of φ from ρ_c to ρ_a crosses zero."""
        rho_c = self.centralized_rate
        rho_a = self.bounded_rate(delays.max_delay)
        below = self._phi(rho_c, delays)
        above = self._phi(rho_a, delays)
        if below == 0:  # no delays
            return rho_c
        alpha = 1 / (1 - max(above, 0.0) / below) if math.isfinite(below) else 1.0
        return alpha * rho_a + (1 - alpha) * rho_c

    def _phi(self, rho: float, delays: Distribution) -> float:
        """φ(ρ) = ρ − ρ_c − (c²/m)·Σ_i P_i·(ρ^−i − 1). Any ρ with φ(ρ) ≥ 0 is a rate."""
        (seen,) = delays.probabilities.nonzero()
        with np.errstate(over="ignore", divide="ignore"):
            growth = float(delays.probabilities[seen] @ (rho ** -seen.astype(float) - 1))
        return rho - self.centralized_rate - self.modulus**2 / self.blocks * growth

    def growing_order(self, delays: Growing) -> float:
        """The p from the proof of Theorem 5: V(k) = O(exp(−p·k^(1−β))), or O(k^−p) if β = 1."""
        if delays.beta == 1:
            return self._decay / -math.log1p(-delays.eta)
        return self._decay / float(delays.eta * (1 - delays.eta) ** -delays.beta + delays.gamma + 1)

    def growing_bound(self, delays: Growing, updates: int) -> Vector:
        """ρ_c^t(k) for k = 0, …, `updates`: that proof before it estimates the count t(k).

        t(k) counts how often every iterate still in use has been replaced.
        """
        renewals = np.zeros(updates + 1)
        for k, delay in enumerate(delays.schedule(updates)):
            renewals[k + 1] = renewals[k - delay] + 1
        return np.exp(-self._decay * renewals)

    def expectation(self, delays: Distribution, updates: int) -> Vector:
        """V(0), …, V(`updates`) where the recurrence is an equality, as it is for T(x) = ±c·x."""
        V = np.ones(updates + 1)
        back = np.arange(delays.max_delay + 1)
        for k in range(updates):
            stale = delays.probabilities @ V[np.maximum(k - back, 0)]
            V[k + 1] = (1 - 1 / self.blocks) * V[k] + self.modulus**2 / self.blocks * stale
        return V
