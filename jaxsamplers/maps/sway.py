"""Scales that follow the hyperparameters, behind the ties.

A bend scales the user's coordinates. Where those are tied, what a hyperparameter widens is a combination of them. If
the map does not follow that, thousands of them together pin it down, and it hardly moves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.maps.bend import LIMIT, bounded


class Sway(NamedTuple):
    """x = centre + exp(slopes h) (u - centre), where h is u - centre at the drivers. Their own slopes are zero."""

    drivers: Any  # indices
    centre: Any
    slopes: Any

    @classmethod
    def identity(cls, dimension: int, drivers: np.ndarray) -> "Sway":
        return cls(drivers.astype(np.int32), np.zeros(dimension), np.zeros((dimension, len(drivers))))

    def forward(self, point: Array) -> tuple[Array, Array]:
        offset = jnp.asarray(point - self.centre)
        log_scale = bounded(linear.apply(self.slopes, offset[self.drivers]))
        return self.centre + jnp.exp(log_scale) * offset, log_scale.sum()

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.slopes.any():
            return points, gradients
        offsets = points - self.centre
        scale = np.exp(np.clip(offsets[:, self.drivers] @ self.slopes.T, -LIMIT, LIMIT))
        pulled = gradients * scale
        pulled[:, self.drivers] += (gradients * offsets + 1) @ self.slopes
        return self.centre + offsets / scale, pulled
