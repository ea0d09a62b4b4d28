"""Correlations between neighbours, such as a group's intercept and its slope, or two places on a map.

There can be as many of these as coordinates, which no low rank holds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Ties(NamedTuple):
    """Rounds of x = own z + other z[partner], in which each pair of partners has a 2 × 2 block of determinant 1.

    Each array has a row for each round. A coordinate with no tie is its own partner, with an `own` of 1.
    """

    partners: Any
    own: Any
    other: Any

    @classmethod
    def identity(cls, dimension: int, rounds: int) -> "Ties":
        partners = np.tile(np.arange(dimension, dtype=np.int32), (rounds, 1))
        return cls(partners, np.ones(partners.shape), np.zeros(partners.shape))

    def forward(self, point: Array) -> tuple[Array, float]:
        for row in reversed(range(len(self.partners))):
            partner = jnp.asarray(point).at[self.partners[row]]
            swapped = partner.get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
            point = self.own[row] * point + self.other[row] * swapped
        return point, 0.0

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for partners, own, other in zip(self.partners, self.own, self.other, strict=True):
            if other.any():
                points = own * points - other * points.take(partners, axis=1)
                gradients = own * gradients + other[partners] * gradients.take(partners, axis=1)
        return points, gradients
