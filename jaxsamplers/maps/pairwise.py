"""A pairwise linear layer, for correlated neighbours: a group's intercept and its slope, or two places on a map.

There can be as many of these as coordinates, which no low rank holds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Pairwise(NamedTuple):
    """Rounds of x = own z + other z[partner], in which each pair of partners has a 2 × 2 block of determinant 1.

    Each array has a row for each round. A coordinate that is in no pair is its own partner, with an `own` of 1.
    """

    partners: Any
    own: Any
    other: Any

    @classmethod
    def identity(cls, dimension: int, rounds: int) -> "Pairwise":
        partners = np.tile(np.arange(dimension, dtype=np.int32), (rounds, 1))
        return cls(partners, np.ones(partners.shape), np.zeros(partners.shape))

    def _swapped(self, row: int, vector: Array) -> Array:
        partner = jnp.asarray(vector).at[self.partners[row]]
        return partner.get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)

    def forward(self, point: Array) -> tuple[Array, float]:
        for row in reversed(range(len(self.partners))):
            point = self.own[row] * point + self.other[row] * self._swapped(row, point)
        return point, 0.0

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        for row in range(len(self.partners)):
            image = self.own[row] * image - self.other[row] * xp.take(image, self.partners[row], axis=-1)
        return image, 0.0

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for partners, own, other in zip(self.partners, self.own, self.other, strict=True):
            if other.any():
                points = own * points - other * points.take(partners, axis=1)
                gradients = own * gradients + other[partners] * gradients.take(partners, axis=1)
        return points, gradients


class ReversedPairwise(Pairwise):
    """For reverse mode alone. Swapping is its own inverse, so the gradient needs no scatter, which costs far more."""

    def forward(self, point: Array) -> tuple[Array, float]:
        return _tied(Pairwise(*self), point), 0.0


@jax.custom_vjp
def _tied(pairwise: Pairwise, point: Array) -> Array:
    return pairwise.forward(point)[0]


def _pull_back(pairwise: Pairwise, gradient: Array) -> tuple[None, Array]:
    for row in range(len(pairwise.partners)):
        gradient = pairwise.own[row] * gradient + pairwise._swapped(row, pairwise.other[row]) * pairwise._swapped(
            row, gradient
        )
    return None, gradient


_tied.defvjp(lambda pairwise, point: (_tied(pairwise, point), pairwise), _pull_back)
