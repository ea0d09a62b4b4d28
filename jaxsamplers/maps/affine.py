"""Scales and correlations: a diagonal with a correction of low rank."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear


class Affine(NamedTuple):
    """x = shift + scale R z, where R multiplies by `roots` along the orthonormal rows of `axes`, and by 1 elsewhere."""

    shift: Any
    scale: Any
    axes: Any
    roots: Any

    @classmethod
    def diagonal(cls, shift: np.ndarray, scale: np.ndarray, rank: int) -> "Affine":
        return cls(shift, scale, np.eye(rank, len(shift)), np.ones(rank))

    @property
    def log_determinant(self) -> Array:
        return jnp.log(self.scale).sum() + jnp.log(self.roots).sum()

    def _turn(self, vector: Array, factors: Array) -> Array:
        return vector + linear.apply_transpose(self.axes, (factors - 1) * linear.apply(self.axes, vector))

    def forward(self, point: Array) -> tuple[Array, Array]:
        return self.shift + self.scale * self._turn(point, self.roots), self.log_determinant

    def log_normal(self, point: Array) -> Array:
        """The log-density of the image of a standard normal, but for its constant."""
        source = self._turn((point - self.shift) / self.scale, 1 / self.roots)
        return -jnp.sum(source * source) / 2 - self.log_determinant

    def turn_rows(self, rows: np.ndarray, power: float = 1.0) -> np.ndarray:
        """A power of R, on the host."""
        return rows + (rows @ self.axes.T * (self.roots**power - 1)) @ self.axes

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.turn_rows((points - self.shift) / self.scale, -1), self.turn_rows(gradients * self.scale)
