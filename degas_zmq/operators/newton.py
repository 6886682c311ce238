"""The proximal map of a twice differentiable function, by Newton and conjugate gradients."""

from collections.abc import Callable

import numpy as np

from degas_zmq.engine.operator import Vector

Product = Callable[[Vector], Vector]
Model = Callable[[Vector], tuple[Vector, Product]]  # u ↦ ∇f(u), and multiplication by ∇²f(u)
EXACT = 1e-13
MAX_STEPS = 100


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

    u, (slope, hessian) = guess, local(guess)
    for _ in range(MAX_STEPS):
        error = np.linalg.norm(slope)
        if error <= max(accuracy * np.linalg.norm(u - guess), EXACT / 100 * np.linalg.norm(u)):
            break
        direction = _conjugate_gradients(hessian, -slope, u - guess, max(accuracy / 2, 1e-8))
        for length in 0.5 ** np.arange(30):
            trial = u + length * direction
            trial_slope, trial_hessian = local(trial)
            if np.linalg.norm(trial_slope) <= (1 - length / 10) * error:
                break
        else:
            break  # rounding leaves nothing to gain
        u, slope, hessian = trial, trial_slope, trial_hessian
    return u


def _conjugate_gradients(multiply: Product, b: Vector, moved: Vector, accuracy: float) -> Vector:
    """Solve Hx = b until the residual is small beside both b and the whole move, `moved` + x."""
    x, residual, direction = np.zeros_like(b), b, b
    square = initial = float(b @ b)
    for _ in range(10 * b.size):
        product = multiply(direction)
        length = square / (direction @ product)
        x = x + length * direction
        residual = residual - length * product
        square, previous = float(residual @ residual), square
        if not square > min(initial / 4, accuracy**2 * float(np.sum((moved + x) ** 2))):
            break
        direction = residual + (square / previous) * direction
    return x
