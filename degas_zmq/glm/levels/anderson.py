"""Anderson's extrapolation of an iteration `x → g(x)`, anew after each step."""

import numpy as np

from degas_zmq.engine.operator import Vector

MEMORY = 6  # steps
DAMPING = 1e-10  # of the diagonal, as the residuals come to depend on each other


class Anderson:
    def __init__(self, weights: Vector) -> None:
        """Residuals are multiplied by `weights`, which puts their entries on one scale."""
        self.weights = weights
        self.images = np.empty((MEMORY, len(weights)))
        self.residuals = np.empty((MEMORY, len(weights)))
        self.products = np.empty((MEMORY, MEMORY))
        self.steps = 0

    def forget(self) -> None:
        self.steps = 0

    def extrapolated(self, x: Vector, image: Vector) -> Vector | None:
        """Note a step. Return the mix of recent images with the least residual, if there is one."""
        slot = self.steps % MEMORY
        self.steps += 1
        held = min(self.steps, MEMORY)
        self.images[slot] = image
        residual = np.subtract(image, x, out=self.residuals[slot])
        residual *= self.weights
        products = self.products[:held, :held]
        products[slot] = products[:, slot] = np.einsum("ij,j", self.residuals[:held], residual)
        sizes = np.sqrt(products.diagonal())
        if held == 1 or not (sizes > 0).all():
            return None
        cosines = products / sizes / sizes[:, None] + DAMPING * np.eye(held)
        shares = np.linalg.solve(cosines, sizes.min() / sizes) * (sizes.min() / sizes)
        return np.asarray(np.einsum("i,ij", shares / shares.sum(), self.images[:held]))
