"""Scales and correlations: a diagonal with a correction of low rank."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.base.trees import as_float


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
    def has_full_rank(self) -> bool:
        return len(self.roots) == len(self.shift)

    @property
    def log_determinant(self) -> Array:
        return jnp.log(self.scale).sum() + jnp.log(self.roots).sum()

    def _turn(self, vector: Array, factors: Array) -> Array:
        return vector + linear.apply_transpose(self.axes, (factors - 1) * linear.apply(self.axes, vector))

    def forward(self, point: Array) -> tuple[Array, Array]:
        return self.shift + self.scale * self._turn(point, self.roots), self.log_determinant

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        return self.turn_rows((image - self.shift) / self.scale, -1), xp.log(self.scale).sum() + xp.log(
            self.roots
        ).sum()

    def turn_rows(self, rows: Any, power: float = 1.0) -> Any:
        """A power of R, along the last axis."""
        return rows + (rows @ self.axes.T * (self.roots**power - 1)) @ self.axes

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.turn_rows((points - self.shift) / self.scale, -1), self.turn_rows(gradients * self.scale)


class Product(NamedTuple):
    """An `Affine` as chains run it, in reverse mode alone: x = shift + scale z + the product of some matrices with z.

    At full rank one matrix does it all. Each is stored with its transpose, which a CPU applies far faster so.
    """

    shift: Any
    scale: Any  # None at full rank
    matrices: tuple[Any, ...]  # in the order in which they act
    transposes: tuple[Any, ...]
    log_determinant: Any

    @classmethod
    def of(cls, affine: Affine) -> "Product":
        shift, scale, axes, roots = affine
        if affine.has_full_rank:
            matrix = as_float(affine.turn_rows(np.diag(scale)))
            return cls(shift, None, (matrix,), (matrix.T.copy(),), np.linalg.slogdet(matrix.astype(np.float64))[1])
        back = axes * (roots[:, None] - 1) * scale
        return cls(
            shift, scale, (axes, back.T.copy()), (axes.T.copy(), back), np.log(scale).sum() + np.log(roots).sum()
        )

    def forward(self, point: Array) -> tuple[Array, Array]:
        image = self.shift + _through(self.matrices, self.transposes, point)
        return image if self.scale is None else image + self.scale * point, self.log_determinant


@jax.custom_vjp
def _through(matrices: tuple[Any, ...], transposes: tuple[Any, ...], vector: Array) -> Array:
    for matrix in matrices:
        vector = linear.apply(matrix, vector)
    return vector


_through.defvjp(
    lambda matrices, transposes, vector: (_through(matrices, transposes, vector), (transposes[::-1], matrices[::-1])),
    lambda reverse, gradient: (None, None, _through(*reverse, gradient)),
)
