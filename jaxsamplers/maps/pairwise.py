"""The layer that files of format 2 hold in place of a `Sparse` one. Nothing fits it."""

from typing import Any, NamedTuple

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

    def forward(self, point: Array) -> tuple[Array, float]:
        for row in reversed(range(len(self.partners))):
            point = self.own[row] * point + self.other[row] * jnp.asarray(point)[self.partners[row]]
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

    def for_chains(self) -> "Pairwise":
        return self

    def trimmed(self) -> "Pairwise":
        return self
