"""Counts: `exp(u) − y·u + y·log y − y`. They need not be whole, so rates will do."""

from degas_zmq.glm.objective.losses.log_link import LogLink


class Poisson(LogLink):
    name = "poisson"
    power = 1.0
