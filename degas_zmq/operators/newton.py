"""The proximal map of a twice differentiable function, by Newton and conjugate gradients.

It needs only products with the Hessian. Every step shortens the gradient of the proximal problem.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.krylov import conjugate_gradients

Product = Callable[[Vector], Vector]
Model = Callable[[Vector], tuple[Vector, Product]]  # u ↦ ∇f(u), and multiplication by ∇²f(u)
EXACT = 1e-13  # the best relative accuracy that is worth asking of doubles
ROUNDING = EXACT / 100  # an error of this share of ‖u‖ is a few units in the last place
MAX_STEPS = 100  # a guard; Newton's method needs far fewer
STEP_LENGTHS = 0.5 ** np.arange(30)  # tried in turn; a shorter one would gain only rounding
LEAST_GAIN = 0.1  # a step must bring this share of the gain that the linear model promises
TIGHTEST_SOLVE = 1e-8  # two steps at this accuracy reach rounding, so a tighter one is wasted
SWEEPS = 10  # conjugate gradients need n products in exact arithmetic, and may take this many times


def newton_prox(
    model: Model, v: Vector, step: float, guess: Vector, accuracy: float = EXACT
) -> Vector:
    """argmin of step·f(u) + ‖u − v‖²/2, to within `accuracy` times its distance from `guess`.

    That objective is 1-strongly convex, so the length of its gradient, `slope`, bounds the error.
    ADMM's guess is exact at its fixed point; hence a loose accuracy does not move that point.
    """

    def local(u: Vector) -> tuple[Vector, Product]:
        gradient, hessian = model(u)
        return step * gradient + (u - v), lambda p: step * hessian(p) + p

    u = guess
    slope, hessian = local(u)
    for _ in range(MAX_STEPS):
        error = np.linalg.norm(slope)
        if error <= max(accuracy * np.linalg.norm(u - guess), ROUNDING * np.linalg.norm(u)):
            break
        inner_accuracy = max(accuracy / 2, TIGHTEST_SOLVE)
        direction = _newton_step(hessian, -slope, u - guess, inner_accuracy)
        for length in STEP_LENGTHS:
            trial = u + length * direction
            trial_slope, trial_hessian = local(trial)
            if np.linalg.norm(trial_slope) <= (1 - LEAST_GAIN * length) * error:
                break
        else:
            break  # rounding leaves nothing to gain
        u = trial
        slope, hessian = trial_slope, trial_hessian
    return u


def _newton_step(multiply: Product, b: Vector, moved: Vector, accuracy: float) -> Vector:
    """Solve Hx = b until the residual is small beside both b and the whole move, `moved` + x."""
    halved = float(b @ b) / 4
    steps = conjugate_gradients(multiply, lambda residual: residual, b)
    for at in islice(steps, SWEEPS * b.size + 1):
        accurate = accuracy**2 * float(np.sum((moved + at.x) ** 2))
        if not at.size > min(halved, accurate):  # also if it is NaN
            break
    return at.x
