"""The axes along which the data read a latent field, and how what they read there follows the hyperparameters.

Take effects θ ~ N(l, s² I) that the data see only through sums, as a random walk's steps or a spline's weights are.
Under a Gaussian likelihood their data have the slope b + C h - A θ, for a full matrix A and the hyperparameters h. The
prior is the same along any orthonormal axes. So along A's eigenvectors the effects are independent given h, each with a
reading of its own, and partial non-centring is their exact conditional law. That needs no factorisation at each point.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.base.trees import as_float
from jaxsamplers.maps.cosines import CosineBasis, Series
from jaxsamplers.maps.regression import shrunk

#: Entries, up to which a round of draws can show the whole of A. A longer series takes cosines for its eigenvectors.
MOST_AXES = 128
_DECISIVE = 0.5  # a full matrix must leave less than this share of what a diagonal one leaves of the slopes


class Field(NamedTuple):
    axes: Any  # a row for each, or None for cosines
    coupling: Any  # C, along the axes

    @classmethod
    def identity(cls, size: int, hyperparameters: int) -> "Field":
        return cls(np.eye(size) if size <= MOST_AXES else None, np.zeros((size, hyperparameters)))

    def along(self, entries: Array, shape: tuple[int, ...]) -> Array:
        """The coordinates along the axes of a site's entries, or of one number for them all. They keep its shape."""
        if entries.size == 1:
            sums = as_float(_to_cosines(np.ones(shape), np)) if self.axes is None else self.axes.sum(axis=1)
            return entries.reshape(()) * sums.reshape(shape)
        entries = jnp.broadcast_to(entries, shape)
        return _to_cosines(entries) if self.axes is None else linear.apply(self.axes, entries.ravel()).reshape(shape)

    def back(self, coordinates: Array) -> Array:
        if self.axes is None:
            return _along_time(lambda basis, flat: basis.forward(flat), coordinates, jnp)
        return linear.apply_transpose(self.axes, coordinates.ravel()).reshape(coordinates.shape)

    def fit(
        self, values: np.ndarray, slopes: np.ndarray, hyperparameters: np.ndarray, weights: np.ndarray
    ) -> tuple["Field", np.ndarray, np.ndarray]:
        """To rows of effects and of their data's slopes, along the present axes, by weighted least squares.

        Give those rows along the new axes too, with C h taken off the slopes.
        """
        root, axes = np.sqrt(weights / weights.sum())[:, None], self.axes
        lines = hyperparameters - root[:, 0] ** 2 @ hyperparameters
        spreads = np.linalg.norm(root * lines, axis=0) + 1e-100
        design = root * np.column_stack([np.ones(len(lines)), lines / spreads])
        inverse = np.linalg.pinv(design, 1e-4)

        def residuals(rows: np.ndarray) -> np.ndarray:
            return np.asarray(root * rows - design @ (inverse @ (root * rows)))

        if axes is not None:
            values, slopes = values @ axes, slopes @ axes
            axes = _eigenvectors(residuals(values), residuals(slopes))
            values, slopes = values @ axes.T, slopes @ axes.T
        left = root * (slopes + _precisions(residuals(values), residuals(slopes)) * values)
        fitted = inverse @ left
        noise = np.outer(np.sum(inverse**2, axis=1), np.mean((left - design @ fitted) ** 2, axis=0))
        coupling = shrunk(fitted, noise)[1:].T / spreads
        return Field(axes, coupling), values, slopes - hyperparameters @ coupling.T


def _along_time(turn: Callable[[CosineBasis, Any], Any], entries: Any, xp: Any) -> Any:
    """Time is taken to be the longest axis."""
    time = int(np.argmax(entries.shape))
    series = xp.moveaxis(entries, time, 0)
    basis = CosineBasis((Series(0, len(series), math.prod(series.shape[1:])),))
    return xp.moveaxis(turn(basis, series.ravel())[0].reshape(series.shape), 0, time)


def _to_cosines(entries: Any, xp: Any = jnp) -> Any:
    return _along_time(lambda basis, flat: basis.inverse(flat, xp), entries, xp)


def _precisions(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """A's diagonal, were it all of A. The rows are centred."""
    return np.asarray(-np.sum(values * slopes, axis=0) / (np.sum(values**2, axis=0) + 1e-300))


def _eigenvectors(values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Of the symmetric A of least squares, which solves a Lyapunov equation. They are I's if a diagonal will do."""
    variances, turn = np.linalg.eigh(values.T @ values)
    products = (values @ turn).T @ (slopes @ turn)
    sums = abs(variances[:, None] + variances) + 1e-12 * variances[-1] + 1e-300
    matrix = turn @ (-(products + products.T) / sums) @ turn.T
    full, diagonal = (
        np.sum((slopes + part) ** 2, axis=0) for part in (values @ matrix, values * _precisions(values, slopes))
    )
    # A full matrix also fits noise, in proportion to its size.
    decisive = np.median(full / (diagonal + 1e-300)) * (1 + 2 * len(matrix) / len(values)) < _DECISIVE
    return np.linalg.eigh(matrix)[1].T if decisive else np.eye(len(matrix))
