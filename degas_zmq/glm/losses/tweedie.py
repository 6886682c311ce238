"""The Tweedie loss, whose variance is `mean^power` for a `power` strictly between 1 and 2.

It suits amounts that are often 0, such as the total of a Poisson number of gamma claims. The
formulas are in log_link.py.
"""

from collections.abc import Mapping
from typing import ClassVar

from degas_zmq.errors import InputError
from degas_zmq.glm.losses.log_link import LogLink


class Tweedie(LogLink):
    name = "tweedie"
    defaults: ClassVar[dict[str, float]] = {"power": 1.5}

    def __init__(self, options: Mapping[str, float]) -> None:
        super().__init__(options)
        self.power = self.options["power"]
        if not 1 < self.power < 2:
            raise InputError(
                f"power is {self.power:g}; give a number between 1 (poisson) and 2 (gamma)"
            )
