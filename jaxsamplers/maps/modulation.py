"""Scales and locations that follow the hyperparameters, behind the pairwise layer.

A conditional layer scales the user's coordinates. Where those are correlated, what a hyperparameter widens is a
combination of them. If the map does not follow that, thousands of them together pin it down, and it hardly moves. The
same goes for a ridge that curves by far less than any one of them could show.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.maps.conditional import LIMIT

ARCS = 2


class Modulation(NamedTuple):
    """x = centre + exp(slopes h) (u - centre) + arcs (hᵀ forms h), where h is u - centre at the conditioners.

    Their own slopes and arcs are zero.
    """

    conditioners: Any  # indices
    centre: Any
    slopes: Any
    forms: Any  # a symmetric matrix for each arc
    arcs: Any

    @classmethod
    def identity(cls, dimension: int, conditioners: np.ndarray) -> "Modulation":
        count = len(conditioners)
        shapes = (dimension,), (dimension, count), (ARCS, count, count), (dimension, ARCS)
        return cls(conditioners.astype(np.int32), *(np.zeros(shape) for shape in shapes))

    def forward(self, point: Array) -> tuple[Array, Array]:
        offset = jnp.asarray(point - self.centre)
        heads = offset[self.conditioners]
        scale = jnp.exp(linear.apply(self.slopes, heads))
        curved = linear.apply(self.arcs, linear.apply(linear.apply(self.forms, heads), heads))
        return self.centre + scale * offset + curved, jnp.sum(jnp.sum(self.slopes, axis=0) * heads)

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        heads = xp.take(image - self.centre, self.conditioners, axis=-1)
        curved = xp.einsum("...i,aij,...j->...a", heads, self.forms, heads) @ self.arcs.T
        log_scale = xp.clip(heads @ self.slopes.T, -LIMIT, LIMIT)
        return self.centre + (image - self.centre - curved) * xp.exp(-log_scale), log_scale.sum(axis=-1)

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (self.slopes.any() or self.arcs.any()):
            return points, gradients
        heads = points[:, self.conditioners] - self.centre[self.conditioners]
        halves = heads @ self.forms  # of the derivatives of the forms
        offsets = points - self.centre - np.sum(halves * heads, axis=-1).T @ self.arcs.T
        scale = np.exp(np.clip(heads @ self.slopes.T, -LIMIT, LIMIT))
        pulled = gradients * scale
        pulled[:, self.conditioners] += (gradients * offsets + 1) @ self.slopes
        pulled[:, self.conditioners] += 2 * np.einsum("ra,ard->rd", gradients @ self.arcs, halves)
        return self.centre + offsets / scale, pulled
