"""Fitting each coordinate's skew and tails, by Gauss-Newton steps.

Moving the point that z maps to by u(z) times the map's slope changes z + g, at a fixed image, by u'' + g u' - u.
"""

import numpy as np

from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.maps.marginal import Marginal

_PASSES = 8
_ALWAYS = 16
_CACHED = 2**13  # numbers in a block of coordinates, so that a step's arrays stay in a core's cache
_SIGNIFICANT = 16.0  # a squared skew or kurtosis, over the variance that independent draws would give it
_FLOORS = np.array([-np.inf, 0.15, 0.15, 0.0, 0.0, 0.0, 0.0])
_DAMPING = 1e-4
_NUDGE = 1e-4
_POWERS = np.array([0, 1, -1, 2, -2, 5, -5])[:, None, None]


def _crooked(sample: Sample) -> np.ndarray:
    """Where z + g clearly goes with the second or third Hermite polynomial, and the few places where it does most."""
    z = np.clip(sample.points, -3, 3)
    misses, squares = sample.points + sample.gradients, z * z
    terms = (misses * (squares - 1), misses * z * (squares - 3))
    sizes, noises = np.array([(part.sum(axis=0) ** 2, np.einsum("ij,ij->j", part, part)) for part in terms]).swapaxes(
        0, 1
    )
    return np.union1d(
        np.argsort(-sizes.sum(axis=0))[:_ALWAYS], np.flatnonzero(np.any(sizes > _SIGNIFICANT * noises, axis=0))
    )


def _step(marginal: Marginal, sample: Sample) -> np.ndarray:
    """Least squares within the floors. A term that would go under its floor is held there until it pulls away."""
    # The powers of e are eigenfunctions of d / ds, for s = log e, so u and its derivatives have closed forms.
    z, eye = sample.points, np.eye(len(_FLOORS))
    (_, slope, bending), root = marginal.curve(z), np.sqrt(4 + z * z)
    turning = (marginal.curve(z + _NUDGE)[2] - bending) / _NUDGE
    linear = (sample.gradients - 2 * bending - z / root**2) / root
    constant = bending * (bending - sample.gradients) - turning - 1
    changes = Marginal.terms(z) * (_POWERS**2 * (1 / (slope * root**2)) + _POWERS * (linear / slope) + constant / slope)
    changes = np.ascontiguousarray(changes.transpose(2, 0, 1))
    gram = changes @ changes.transpose(0, 2, 1) + _DAMPING * len(z) * eye
    wanted, room = -changes @ (z + sample.gradients).T[..., None], (_FLOORS - marginal.coefficients.T)[..., None]
    free = room < 0
    for _ in range(2 * len(eye)):
        steps = np.linalg.solve(np.where(free, gram, eye), np.where(free, wanted, room))
        sinking = free & (steps < room)
        pulls = np.where(free, 0, (wanted - gram @ steps) / np.sqrt(np.einsum("cii->ci", gram))[..., None])
        rising = (pulls > 0) & (pulls == pulls.max(axis=1, keepdims=True)) & ~sinking.any(axis=1, keepdims=True)
        if not (sinking | rising).any():
            break
        free = free & ~sinking | rising
    return np.maximum(steps, room)[..., 0].T


def fit_marginal(sample: Sample) -> Marginal:
    marginal, crooked = Marginal.identity(sample.points.shape[1]), _crooked(sample)
    for block in np.array_split(crooked, min(len(crooked), 1 + len(crooked) * len(sample.points) // _CACHED)):
        marginal.coefficients[:, block] = _fitted(Sample(*(rows[:, block] for rows in sample)))
    return marginal


def _fitted(sample: Sample) -> np.ndarray:
    marginal, active, behind = Marginal.identity(size := sample.points.shape[1]), np.arange(size), sample
    loss, stride = np.mean(np.add(*behind) ** 2, axis=0), np.ones(size)
    for _ in range(_PASSES):
        if not len(active):
            break
        old = marginal.coefficients[:, active]
        new = np.maximum(old + stride * np.nan_to_num(_step(Marginal(old), behind)), _FLOORS[:, None])
        tried = Sample(*Marginal(new).pull(sample.points[:, active], sample.gradients[:, active], behind.points))
        left = np.mean(np.add(*tried) ** 2, axis=0)
        better, going = left < loss, ~(abs(left - loss) < 0.02 * loss + 1e-5)
        marginal.coefficients[:, active] = np.where(better, new, old)
        behind = Sample(*(np.where(better, *both)[:, going] for both in zip(tried, behind, strict=True)))
        active, loss, stride = active[going], np.fmin(left, loss)[going], np.where(better, 1, stride / 3)[going]
    return np.asarray(marginal.coefficients)
