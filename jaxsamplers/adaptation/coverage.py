"""The rule for what a map covers, and for what mass matters. `auto/explore/cover.py` gives its reasons."""

import math
from typing import Any

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS


def bulk(dimension: int) -> float:
    """A standard normal has |z|² under this about 99 times in 100."""
    return dimension + 3 * math.sqrt(dimension) + 3


def ceiling(middle: Any, spread: Any) -> Any:
    """The highest log ratio that a map covers, given the centre and the standard deviation of those at its draws."""
    return middle + 2 * spread + SETTINGS.covering.margin


def least_log_share(distances: np.ndarray, ess: float) -> np.ndarray:
    """The log share of the mass that a run could just notice, at each distance from the mean.

    A share m at D standard deviations moves a mean by m D √ESS standard errors, and adds m D² to its variance.
    """
    rule, reach = SETTINGS.covering, 1 + distances
    least = np.minimum(rule.bias / (reach * math.sqrt(ess)), rule.variance / reach**2)
    return np.asarray(np.maximum(np.log(least), rule.negligible))
