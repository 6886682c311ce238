"""The losses, each in a file that says all there is to know of it. Add one to `LOSSES`.

The names are the choices of `--problem`, so this file loads no numerical library.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from degas_zmq.glm.losses.base import Loss

LOSSES = {
    "lasso": "squared:Squared",
    "logistic": "logistic:LogisticLoss",
    "poisson": "poisson:Poisson",
    "gamma": "gamma:Gamma",
    "tweedie": "tweedie:Tweedie",
    "huber": "huber:Huber",
    "multinomial": "multinomial:Multinomial",
}


def loss_class(name: str) -> "type[Loss]":
    module, kind = LOSSES[name].split(":")
    found: type[Loss] = getattr(import_module(f"{__package__}.{module}"), kind)
    return found


def make_loss(name: str, options: Mapping[str, float] | None = None) -> "Loss":
    """It takes those of `options` that it knows, and has defaults for the rest."""
    return loss_class(name)(options or {})
