"""The losses, each in a file that says all there is to know of it. Add one to `LOSSES`."""

from degas_zmq.glm.objective.losses.base import Loss
from degas_zmq.glm.objective.losses.logistic import Logistic
from degas_zmq.glm.objective.losses.squared import Squared

__all__ = ["LOSSES", "Loss"]

LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Logistic())}
