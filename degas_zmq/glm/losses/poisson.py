"""The Poisson loss `exp(u) − y·u + y·log y − y`, for counts with the mean `exp(u)`.

The targets need not be whole numbers, so rates will do.
"""

from degas_zmq.glm.losses.log_link import LogLink


class Poisson(LogLink):
    name = "poisson"
    power = 1.0
