"""Scales and correlations: a diagonal with a correction of low rank.

The best covariance is the geometric mean of the draws' covariance and the inverse of their gradients' (Seyboldt,
Carlson and Carpenter, in nutpie). For a Gaussian that is exact, wherever the draws lie.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from jaxsamplers.base import linear
from jaxsamplers.base.trees import as_float
from jaxsamplers.maps.sample import Sample

_OUTLYING = 10.0  # a row counts for no more than this many typical ones
_RIDGE = 1e-7


class Restraint(NamedTuple):
    """What keeps a fit from following noise."""

    reach: Any = (0.0, 30.0)  # the bounds on a scale over the draws' own spread, however flat or steep the density is
    ridge: float = 0.0  # added to the roots of both covariances, in units of that spread
    hold_out: bool = True  # The scales along the axes come from other rows than those that chose them.


_USUAL = Restraint()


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

    @classmethod
    def fit(
        cls,
        sample: Sample,
        rng: np.random.Generator | None,
        weights: Any = None,
        restraint: Restraint = _USUAL,
        xp: Any = np,
    ) -> "Affine":
        """By default outlying rows have less weight. It can be traced at full rank, which needs no `rng`."""
        weights = _robust_weights(sample) if weights is None else weights
        mean, slope = (weights @ rows / weights.sum() for rows in sample)
        centred = Sample(
            *((rows - at) * xp.sqrt(weights)[:, None] for rows, at in zip(sample, (mean, slope), strict=True))
        )
        scale, rank = balance(centred.points, centred.gradients, (0.0, restraint.reach[1]), xp), rank_for(len(mean))
        # A strong correlation distorts every scale. Where the rank cannot undo that, they are fitted again without it.
        for last in (True,) if rank == len(mean) else (False, True):
            scaled = Sample(centred.points / scale, centred.gradients * scale)
            if restraint.ridge:
                more = xp.diag(restraint.ridge * xp.linalg.norm(scaled.points, axis=0))
                scaled = Sample(*(xp.vstack([rows, more]) for rows in scaled))
            choosing, measuring = (scaled.training, scaled.held_out) if restraint.hold_out else (scaled, scaled)
            axes = _axes(choosing, rank, rng, xp)
            roots = balance(measuring.points @ axes.T, measuring.gradients @ axes.T, restraint.reach, xp)
            affine = cls(mean, scale, axes, roots)
            if not last:
                scale = scale * balance(affine.turn_rows(scaled.points, -1), affine.turn_rows(scaled.gradients))
        # The mean gradient corrects the mean by a Newton step, which is trusted for one standard deviation.
        return affine._replace(shift=mean + scale * affine.turn_rows(xp.clip(affine.turn_rows(scale * slope), -1, 1)))

    @classmethod
    def of_moments(cls, points: np.ndarray) -> "Affine":
        """The Gaussian with the rows' own mean and covariance, at full rank."""
        mean, scale = points.mean(axis=0), points.std(axis=0) + 1e-100
        _, roots, axes = _svd(_root((points - mean) / scale))
        return cls(mean, scale, axes, roots)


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


def rank_for(dimension: int) -> int:
    """Full up to 200 dimensions. Beyond that it costs no more than there, until it is down to 32."""
    return min(dimension, max(32, 40_000 // dimension))


def balance(points: Any, gradients: Any, reach: Any = _USUAL.reach, xp: Any = np) -> Any:
    """The scale of each column, for centred rows."""
    spread, steepness = (xp.sqrt(xp.einsum("ij,ij->j", rows, rows) / len(rows)) for rows in (points, gradients))
    return xp.where(
        spread > 0, xp.fmax(xp.fmin(xp.sqrt(spread / steepness), reach[1] * spread), reach[0] * spread), 1.0
    )


def _robust_weights(sample: Sample) -> np.ndarray:
    sizes = np.full(len(sample.points), 4.0)
    for rows in sample:
        deviations = abs(rows - np.median(rows[:: max(len(rows) // 64, 1)], axis=0))
        sizes += deviations**2 @ np.maximum(deviations.mean(axis=0), 1e-100) ** -2
    return np.asarray(np.minimum(_OUTLYING * np.median(sizes) / sizes, 1) ** 2)


def _axes(sample: Sample, rank: int, rng: np.random.Generator | None, xp: Any) -> Any:
    """The eigenvectors of the geometric mean whose scales are furthest from 1.

    For the covariances AᵀA and BᵀB, with A Bᵀ = U Σ Vᵀ, that mean is Aᵀ U Σ⁻¹ Uᵀ A.
    """
    basis = _subspace(sample, rank + 8, rng) if rng and 2 * (rank + 8) < sample.points.shape[1] else None
    wide, steep = (_root(rows if basis is None else rows @ basis, xp) for rows in sample)
    turn, values, _ = _svd(xp.nan_to_num(wide @ steep.T, posinf=0.0, neginf=0.0), xp)
    root = turn.T @ wide / xp.sqrt(xp.maximum(values, _RIDGE**2))[:, None]
    variances, axes = xp.linalg.eigh(root.T @ root)
    if rank == sample.points.shape[1]:
        return axes.T
    axes = axes.T[np.argsort(-abs(np.log(np.maximum(variances, 1e-300))))[:rank]]
    return axes if basis is None else axes @ basis.T


def _svd(matrix: Any, xp: Any = np) -> Any:
    try:
        return xp.linalg.svd(matrix)
    except np.linalg.LinAlgError:  # Divide and conquer fails now and then, where many singular values are alike.
        return linalg.svd(matrix, check_finite=False, lapack_driver="gesvd")


def _root(rows: Any, xp: Any = np) -> Any:
    """Of their covariance. It never squares, so thin directions survive."""
    return xp.linalg.qr(
        xp.vstack([rows / len(rows) ** 0.5, _RIDGE * xp.eye(rows.shape[1], dtype=rows.dtype)]), mode="r"
    )


def _subspace(sample: Sample, size: int, rng: np.random.Generator) -> np.ndarray:
    """By power iteration: where the two covariances differ most, and where z + gradient is largest."""
    largest = max(max(rows.max(), -rows.min()) for rows in sample) + 1e-300  # Directions need no more than float32.
    points, gradients = (np.multiply(rows, 1 / largest, np.empty(rows.shape, np.float32)) for rows in sample)
    misses = points + gradients
    first, second = rng.standard_normal((2, points.shape[1], size)).astype(np.float32)
    for _ in range(2):
        first = points.T @ (points @ first) - gradients.T @ (gradients @ first)
        first, second = (
            linalg.lu(part, permute_l=True, check_finite=False)[0] for part in (first, misses.T @ (misses @ second))
        )
    return np.asarray(linalg.qr(np.hstack([first, second], dtype=float), mode="economic", check_finite=False)[0])
