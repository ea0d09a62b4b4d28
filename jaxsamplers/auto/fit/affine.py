"""Fitting scales and correlations.

The best covariance is the geometric mean of the draws' covariance and the inverse of their gradients' (Seyboldt,
Carlson and Carpenter, in nutpie). For a Gaussian that is exact, wherever the draws lie.
"""

import numpy as np
from scipy import linalg

from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.maps.affine import Affine

_REACH = 30.0  # a scale is at most this many times the spread of the draws, however flat the density is there
_OUTLYING = 10.0  # a row counts for no more than this many typical ones
_RIDGE = 1e-7


def rank_for(dimension: int) -> int:
    """Full up to 200 dimensions. Beyond that it costs no more than there, until it is down to 32."""
    return min(dimension, max(32, 40_000 // dimension))


def balance(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The scale of each column, for centred rows."""
    spread, steepness = (np.sqrt(np.einsum("ij,ij->j", rows, rows) / len(rows)) for rows in (points, gradients))
    return np.where(spread > 0, np.fmin(np.sqrt(spread / steepness), _REACH * spread), 1.0)


def fit_affine(sample: Sample, rng: np.random.Generator) -> Affine:
    (mean, slope), centred = _centre(sample)
    scale, rank = balance(*centred), rank_for(len(mean))
    # A strong correlation distorts every scale. So where the rank cannot undo that, they are fitted again without it.
    for last in (True,) if rank == len(mean) else (False, True):
        scaled = Sample(centred.points / scale, centred.gradients * scale)
        axes = _axes(scaled.training, rank, rng)
        affine = Affine(mean, scale, axes, balance(*(rows @ axes.T for rows in scaled.held_out)))
        if not last:
            scale = scale * balance(affine.turn_rows(scaled.points, -1), affine.turn_rows(scaled.gradients))
    # The mean gradient corrects the mean by a Newton step, which is trusted for one standard deviation.
    return affine._replace(shift=mean + scale * affine.turn_rows(np.clip(affine.turn_rows(scale * slope), -1, 1)))


def match_moments(points: np.ndarray) -> Affine:
    """The Gaussian with the rows' own mean and covariance, at full rank."""
    mean, scale = points.mean(axis=0), points.std(axis=0) + 1e-100
    _, roots, axes = np.linalg.svd(_root((points - mean) / scale))
    return Affine(mean, scale, axes, roots)


def _centre(sample: Sample) -> tuple[list[np.ndarray], Sample]:
    """Weighted means, and the rows about them times the roots of their weights."""
    sizes = np.full(len(sample.points), 4.0)
    for rows in sample:
        deviations = abs(rows - np.median(rows[:: max(len(rows) // 64, 1)], axis=0))
        sizes += deviations**2 @ np.maximum(deviations.mean(axis=0), 1e-100) ** -2
    weights = np.minimum(_OUTLYING * np.median(sizes) / sizes, 1) ** 2
    means = [weights @ rows / weights.sum() for rows in sample]
    return means, Sample(*((rows - mean) * np.sqrt(weights)[:, None] for rows, mean in zip(sample, means, strict=True)))


def _axes(sample: Sample, rank: int, rng: np.random.Generator) -> np.ndarray:
    """The directions whose scales are furthest from 1."""
    basis = _subspace(sample, rank + 8, rng) if 2 * (rank + 8) < sample.points.shape[1] else None
    wide, steep = (_root(rows if basis is None else rows @ basis) for rows in sample)
    turn, values, _ = linalg.svd(wide @ steep.T, check_finite=False, lapack_driver="gesdd")
    root = turn.T @ wide / np.sqrt(np.maximum(values, _RIDGE**2))[:, None]
    variances, axes = np.linalg.eigh(root.T @ root)
    axes = axes.T[np.argsort(-abs(np.log(np.maximum(variances, 1e-300))))[:rank]]
    return axes if basis is None else axes @ basis.T


def _root(rows: np.ndarray) -> np.ndarray:
    """Of their covariance. It never squares, so thin directions survive."""
    return np.asarray(np.linalg.qr(np.vstack([rows / np.sqrt(len(rows)), _RIDGE * np.eye(rows.shape[1])]), mode="r"))


def _subspace(sample: Sample, size: int, rng: np.random.Generator) -> np.ndarray:
    """By power iteration: where the two covariances differ most, and where z + gradient is largest."""
    points, gradients = sample
    misses = points + gradients
    first, second = rng.standard_normal((2, points.shape[1], size))
    for _ in range(2):
        first = points.T @ (points @ first) - gradients.T @ (gradients @ first)
        first, second = (
            linalg.lu(part, permute_l=True, check_finite=False)[0] for part in (first, misses.T @ (misses @ second))
        )
    return np.asarray(linalg.qr(np.hstack([first, second]), mode="economic", check_finite=False)[0])
