"""The one rule by which a step size adapts: stochastic approximation in its logarithm (Andrieu and Thoms 2008)."""

import dataclasses
import math
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Controller:
    """Update n takes the gain times (`acceptance` - the observed rate) off the log step size."""

    acceptance: float
    #: The gain is this over √(1 + n). For HMC at a rate of 0.8, the first update is then a Newton step.
    first_gain: float = 2.5
    #: It never falls below this, since the map under the chains still changes.
    least_gain: float = 1.2

    def gain(self, update: float = math.inf) -> float:
        return max(self.first_gain / math.sqrt(1 + update), self.least_gain)

    def gradient(self, rate: Any) -> Any:
        """Of the loss that the log step size descends."""
        return self.acceptance - rate

    def factor(self, rate: Any, update: float = math.inf, xp: Any = np) -> Any:
        """On the step size."""
        return xp.exp(-self.gain(update) * self.gradient(rate))
