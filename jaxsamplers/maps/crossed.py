"""Crossed and nested effects, as one Gaussian given their scales.

Effects that enter the same observations trade off against one another, along ridges that turn as their scales change.
No layer that takes the coordinates one by one can follow that. This one factorises a matrix at each point, so it is
kept for models whose data cost as much.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxsamplers.base import linear
from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.trees import as_float

_LIMIT = 15.0  # of a log scale, so that float32 holds the precision


class Crossed(NamedTuple):
    """Given the conditioners h, x is normal with the gradient -prior x + s (b - data (s x)).

    That is exact for non-centred effects x with the scales s = exp(slopes h), under a Gaussian likelihood. There b is
    exp(gain h) (pulls [1, h]). The conditioners' own rows are the identity.
    """

    select: Any  # a row for each conditioner: 1 / its spread at its coordinate
    offset: Any
    slopes: Any
    prior: Any
    data: Any
    pulls: Any
    gain: Any

    @classmethod
    def identity(cls, dimension: int, conditioners: int) -> "Crossed":
        select, slopes, pulls = (
            np.zeros((conditioners, dimension)),
            np.zeros((dimension, conditioners)),
            np.zeros((dimension, 1 + conditioners)),
        )
        return cls(
            select,
            np.zeros(conditioners),
            slopes,
            np.ones(dimension),
            np.zeros((dimension,) * 2),
            pulls,
            np.zeros(conditioners),
        )

    def _normal(self, point: Array) -> tuple[Array, Array]:
        """The root L of the precision, and Lᵀ times the mean."""
        conditioners = linear.apply(self.select, point) - self.offset
        scale = jnp.exp(jnp.clip(linear.apply(self.slopes, conditioners), -_LIMIT, _LIMIT))
        pull = jnp.exp(jnp.sum(self.gain * conditioners)) * (
            self.pulls[:, 0] + linear.apply(self.pulls[:, 1:], conditioners)
        )
        precision = jnp.diag(self.prior) + scale[:, None] * self.data * scale[None]
        root = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
        return root, solve_triangular(root, scale * pull, lower=True)

    def forward(self, point: Array) -> tuple[Array, Array]:
        root, shift = self._normal(point)
        return solve_triangular(root, point + shift, "T", lower=True), -jnp.log(jnp.diagonal(root)).sum()

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        if xp is np:
            return in_batches(Crossed.inverse, *jax.tree.map(as_float, (self, image)))
        root, shift = self._normal(image)
        return linear.apply_transpose(root, image) - shift, -jnp.log(jnp.diagonal(root)).sum()

    def _fold(self, image: Array, gradient: Array) -> tuple[Array, Array]:
        point = self.inverse(image)[0]
        return point, jax.vjp(self.forward, point)[1]((gradient, jnp.ones((), point.dtype)))[0]

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, gradients = in_batches(Crossed._fold, *jax.tree.map(as_float, (self, points, gradients)))
        return points.astype(np.float64), gradients.astype(np.float64)
