"""Crossed and nested effects, as one Gaussian given their scales.

Effects that enter the same observations trade off against one another, along ridges that turn as their scales change.
No layer that takes the coordinates one by one can follow that. This one factorises a matrix at each point, so it is
kept for models whose data cost as much.

It is fitted to the gradients by least squares. For given slopes of the log scales they are linear in all the rest, so
only those few are searched for (Golub and Pereyra 1973). The coordinates of a leaf share their slopes and their prior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy import linalg

from jaxsamplers.base import linear
from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.trees import as_float
from jaxsamplers.maps.sample import Sample

_LIMIT = 15.0  # of a log scale, so that float32 holds the precision
_ROWS = 6  # for each coordinate, in the search
_STEPS = 12
_RIDGE = 1e-3  # A prior whose scale never changes cannot be told from the data, and this leaves it to them.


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
            return in_batches(Crossed.inverse, *jax.tree.map(as_float, (self, image)), hasty=True)
        root, shift = self._normal(image)
        return linear.apply_transpose(root, image) - shift, -jnp.log(jnp.diagonal(root)).sum()

    def _fold(self, image: Array, gradient: Array) -> tuple[Array, Array]:
        point = self.inverse(image)[0]
        return point, jax.vjp(self.forward, point)[1]((gradient, jnp.ones((), point.dtype)))[0]

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, gradients = in_batches(Crossed._fold, *jax.tree.map(as_float, (self, points, gradients)), hasty=True)
        return points.astype(np.float64), gradients.astype(np.float64)

    @classmethod
    def fit(cls, sample: Sample, conditioners: np.ndarray, leaves: np.ndarray) -> "Crossed | None":
        """The sample is in non-centred coordinates. None if its arithmetic fails."""
        size, count = len(leaves), len(conditioners)
        mean, spread = sample.points[:, conditioners].mean(axis=0), sample.points[:, conditioners].std(axis=0) + 1e-100
        lines = np.column_stack([np.ones(len(sample.points)), (sample.points[:, conditioners] - mean) / spread])
        dependent = np.setdiff1d(np.arange(size), conditioners)
        members = 1.0 * (np.unique(leaves[dependent])[:, None] == leaves[dependent])
        effects = Sample(*(rows[:, dependent] for rows in sample))

        # Where the data outweigh the prior, the size of a gradient is in proportion to the scale.
        first = members @ (np.linalg.pinv(lines) @ np.log(abs(effects.gradients) + 1e-100))[1:].T
        numbers = np.vstack([first / members.sum(axis=1, keepdims=True), np.zeros(count)])
        rows = np.unique(np.linspace(0, len(lines) - 1, _ROWS * size).astype(int))
        few, weights = Sample(*(part[rows] for part in effects)), 1 / (effects.gradients.std(axis=0) + 1e-100)

        def misses(flat: np.ndarray) -> np.ndarray:
            return (weights * _solve(few, lines[rows], members, flat.reshape(-1, count))[0]).ravel()

        try:
            found = scipy.optimize.least_squares(misses, numbers.ravel(), method="trf", ftol=0.01, max_nfev=_STEPS)
            numbers = found.x.reshape(-1, count)
            _, prior, fitted = _solve(effects, lines, members, numbers)
            values, axes = np.linalg.eigh((fitted[: len(dependent)] + fitted[: len(dependent)].T) / 2)
        except (np.linalg.LinAlgError, ValueError):
            return None
        data = (axes * np.maximum(values, 0)) @ axes.T
        # The pulls are fitted again, to make up for what symmetry has changed.
        scale, gain = np.exp(lines[:, 1:] @ numbers[:-1].T) @ members, np.exp(lines[:, 1:] @ numbers[-1:].T)
        wanted = (effects.gradients + prior * effects.points) / scale + scale * effects.points @ data
        pulls = np.linalg.lstsq(gain * lines, wanted)[0]

        crossed = cls.identity(size, count)._replace(offset=mean / spread, gain=numbers[-1])
        crossed.select[np.arange(count), conditioners] = 1 / spread
        crossed.slopes[dependent], crossed.data[np.ix_(dependent, dependent)] = members.T @ numbers[:-1], data
        crossed.prior[dependent], crossed.pulls[dependent] = prior + _RIDGE / effects.points.var(axis=0), pulls.T
        return crossed


def _solve(
    sample: Sample, lines: np.ndarray, members: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residuals, the prior precisions, and the coefficients of the effects and then of the lines.

    `numbers` has a row of slopes for each leaf, and then the gain. `members` has a one-hot row for each leaf.
    """
    scale = np.exp(np.clip(lines[:, 1:] @ numbers[:-1].T, -30, 30)) @ members
    features = np.hstack([-scale * sample.points, lines * np.exp(np.clip(lines[:, 1:] @ numbers[-1:].T, -30, 30))])
    gram, responses = features.T @ features, np.hstack([sample.gradients / scale, sample.points / scale])
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    fitted = linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), features.T @ responses, check_finite=False)
    slopes, values = np.hsplit(responses - features @ fitted, 2)
    unexplained, whole = members @ np.mean(values**2, axis=0), members @ np.hsplit(responses.var(axis=0), 2)[1]
    prior = members @ -np.mean(slopes * values, axis=0) * unexplained / (unexplained**2 + (_RIDGE * whole) ** 2)
    prior = np.maximum(prior, 0) @ members
    return slopes + prior * values, prior, fitted[:, : len(prior)] + prior * fitted[:, len(prior) :]
