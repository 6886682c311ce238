"""Minimises the objective on a working set by sweeps over families (families.py).

Each sweep takes a new quadratic model of the loss, solves it for the columns of numbers, and then
for each family in turn. The next sweep starts from an extrapolation of the last few. A start that
raised the objective is given up, so the objective never rises from one accepted start to the next.

Levels are not centred or scaled here: their coefficients are in the units of the predictions, and
the intercept takes up the difference.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.inner.quadratic import ActiveSet
from degas_zmq.glm.levels.anderson import Anderson
from degas_zmq.glm.levels.effort import Effort
from degas_zmq.glm.levels.families import families_of
from degas_zmq.glm.levels.stripes import Stripe
from degas_zmq.glm.matrix.chunks import chunks_of
from degas_zmq.glm.matrix.samples import Samples
from degas_zmq.glm.objective.penalty import Bounds, Penalty
from degas_zmq.glm.shares import Share
from degas_zmq.glm.vectors import Indices, inner
from degas_zmq.native import function

RADIUS = 2.0  # of a step in log-odds or a logarithm; Newton's method can cycle with longer ones
ROUNDS = 2  # over a family's ancestors, if it has several
ROUNDING = 1e-13  # objectives that differ by less than this share are equal
DAMPING = 1e-10  # of the numbers' Hessian, for copies of a column
PATIENCE = 12  # sweeps without a new least gap or a lower objective
BOLDER = 4  # the caution of `Loss.metric` is divided by this after an accepted step,
WARIER = 16  # and multiplied by this after a shortened one

Result = TypeVar("Result")


class LevelDescent:
    """Solves for the ascending coordinates `columns` of `samples`, on the rows of `share`."""

    def __init__(
        self, samples: Samples, share: Share, columns: Indices, penalty: Penalty, effort: Effort
    ) -> None:
        self.effort = effort
        self.caution = effort.caution
        self.radius = RADIUS if samples.loss.levels_off else math.inf
        self.is_quadratic = samples.loss.quadratic
        self.intercept = len(columns) - 1 if samples.intercept else None
        shards, features = samples.shards, samples.stored(columns)
        parents = shards.parents(share)
        self.families = families_of(features, shards.categories, parents, self.intercept)
        is_level = np.zeros(len(columns), np.bool_)
        for family in self.families:
            is_level[family.first : family.first + family.count] = True
        self.numbers = np.flatnonzero(~is_level)
        scaling = samples.setup.scaling[columns]
        self.scale = np.where(is_level, scaling.scale, 1.0)
        self.centre = np.where(is_level, scaling.centre, 0.0)
        self.box = penalty.box
        self.penalty = _rescaled(penalty, self.scale)
        limits = self.penalty.limits
        self.terms = np.column_stack([self.penalty.l1, self.penalty.l2, limits.lower, limits.upper])
        design = samples.design(columns[self.numbers])
        whole = shards.chunk(share)
        chunks = chunks_of(whole.tiles, math.ceil(whole.rows / effort.threads))
        self.stripes = [Stripe(samples, chunk, self.families, design) for chunk in chunks]
        self.cell_values = np.zeros(sum(family.cells for family in self.families))
        self.hessian = np.empty((0, 0))  # of the numbers
        self.sweeps = 0

    def minimise(self, start: Vector, norms: Vector) -> Vector:
        """Return coefficients that improve on `start`. `norms` are those of their columns."""
        w = start * self.scale
        if self.intercept is not None:
            w[-1] -= inner(w, self.centre)
        with ThreadPoolExecutor(max(len(self.stripes) - 1, 1), "degas-levels") as self._pool:
            w = self._descend(w, Anderson(norms / self.scale))
        if self.intercept is not None:
            w[-1] += inner(w, self.centre)
        if self.box is None:
            return w / self.scale
        own = self.penalty.limits  # a coefficient at a bound stays exactly there
        inside = np.where(w <= own.lower, self.box.lower, w / self.scale)
        return np.where(w >= own.upper, self.box.upper, inside)

    def _descend(self, trial: Vector, anderson: Anderson) -> Vector:
        accepted = swept = trial
        lowest = least_gap = math.inf
        idle = 0
        while self.sweeps < self.effort.sweeps and idle < PATIENCE:
            objective = self._linearise(trial)
            self.sweeps += 1
            idle += 1
            if not objective <= lowest * (1 + ROUNDING):
                anderson.forget()
                if trial is swept:
                    swept = accepted + (swept - accepted) / 2
                    self.caution = min(self.caution * WARIER, 1.0)
                trial = swept
                continue
            accepted = trial
            swept, gap = self._sweep(accepted)
            if gap <= self.effort.goal:
                break
            if gap < least_gap or objective < lowest * (1 - ROUNDING):
                idle = 0
            lowest, least_gap = objective, min(gap, least_gap)
            self.caution /= BOLDER
            guess = anderson.extrapolated(accepted, swept)
            trial = swept if guess is None else self._on_face(guess, swept)
        return swept

    def _on_face(self, guess: Vector, swept: Vector) -> Vector:
        """Keep an extrapolation within the bounds, and on the same side of each kink as `swept`."""
        guess[(guess * swept <= 0) & (self.penalty.l1 > 0)] = 0.0
        return self.penalty.clip(guess)

    def _linearise(self, w: Vector) -> float:
        """Take the quadratic model at w, and return the objective there."""
        top = 0
        for family in self.families:
            own = w[family.first : family.first + family.count]
            self.cell_values[top : top + family.count] = own
            top += family.cells
        numbers = w[self.numbers]
        losses = self._each(lambda rows: rows.linearise(self.cell_values, numbers, self.caution))
        return sum(losses) + self.penalty.value(w)

    def _sweep(self, start: Vector) -> tuple[Vector, float]:
        """Return the coefficients after a sweep, and about the gap that it met on its way."""
        w = start.copy()
        tallies = np.zeros(3)
        if len(self.numbers) > (self.intercept is not None):
            self._solve_numbers(w, tallies)
        steps = np.zeros(self.families[0].cells)
        for number, family in enumerate(self.families):
            sums = self._step_and_sum(steps, number)
            steps = np.empty(family.cells)
            cells = sums, family.cells, family.first, family.count
            count = len(family.ancestors)
            ancestors = family.ancestors, count, ROUNDS if count > 1 else 1
            function("levels_solve")(*cells, *ancestors, self.terms, self.radius, w, steps, tallies)
        return w, self._gap(w, tallies)

    def _step_and_sum(self, steps: Vector, number: int) -> Vector:
        """Apply the `steps` of the family before, and return the sums of family `number`."""
        last, cells = max(number - 1, 0), self.families[number].cells
        sums, *others = self._each(lambda rows: rows.step_and_sum(last, steps, number, cells))
        for other in others:
            sums += other
        return sums

    def _solve_numbers(self, w: Vector, tallies: Vector) -> None:
        """Their Hessian is dear and soon settles, so it is renewed ever more rarely."""
        penalty, start = self.penalty[self.numbers], w[self.numbers]
        is_due = self.sweeps.bit_count() == 1 and not self.is_quadratic
        if is_due or not self.hessian.size:
            self.hessian = np.sum(self._each(Stripe.number_hessian), axis=0)
            self.hessian += np.diag(DAMPING * self.hessian.diagonal() + penalty.l2)
        gradient = np.sum(self._each(Stripe.number_gradient), axis=0)
        solver = ActiveSet(self.hessian, penalty, start)
        best, _ = solver.step(start, -gradient - penalty.l2 * start, penalty.l1)
        w[self.numbers] = best
        self._each(lambda rows: rows.move_numbers(best - start))
        errors = penalty.least_subgradient(start, gradient)
        terms = self.terms[self.numbers]
        function("levels_tally")(terms, len(terms), errors, self.hessian.diagonal().copy(), tallies)

    def _gap(self, w: Vector, tallies: Vector) -> float:
        """Estimate the certificate's gap from the coefficients' errors.

        Under an L1 penalty it is the worst error, as a share of l1, times that penalty; or, if it
        is less, `Σ error² / (2·l2)`. The other coefficients add such a sum in any case.
        """
        worst_share, curved, smooth = tallies.tolist()
        return float(min(worst_share * inner(self.penalty.l1, np.abs(w)), curved) + smooth)

    def _each(self, job: Callable[[Stripe], Result]) -> list[Result]:
        """Run `job` on all stripes at once. This thread takes the first."""
        others = [self._pool.submit(job, stripe) for stripe in self.stripes[1:]]
        return [job(self.stripes[0]), *(future.result() for future in others)]


def _rescaled(penalty: Penalty, scale: Vector) -> Penalty:
    """Return the penalty on coefficients that are `scale` times as large."""
    box = penalty.box and Bounds(penalty.box.lower * scale, penalty.box.upper * scale)
    return Penalty(penalty.l1 / scale, penalty.l2 / scale**2, box)
