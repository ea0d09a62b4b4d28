"""A Gaussian for one mode: Laplace's approximation, or a variational one where the mode is useless."""

import math
from typing import NamedTuple

import numpy as np

from jaxsamplers.auto.probe import Probe
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import float_dtype

_SAMPLES = 64
_STAGES = 60  # a variational fit that is still improving after these is left for the pilots to finish
_DENSE_DIMENSIONS = 64  # above this, a batch of samples can adapt the scales but not the correlations


class Component(NamedTuple):
    """A Gaussian with covariance `scale scaleᵀ`, in the target's coordinates."""

    mean: np.ndarray
    scale: np.ndarray
    log_mass: float  # the variational lower bound on the target's mass near it
    variational: bool

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Mahalanobis distances of the rows of `points`."""
        return np.linalg.norm(np.linalg.solve(self.scale, (points - self.mean).T), axis=0)


def _widest() -> float:
    """A scale or location beyond this is taken for a runaway: its square is near the largest float32."""
    return 1e17 if float_dtype() == np.float32 else 1e30


def _log_volume(scale: np.ndarray) -> float:
    return float(np.linalg.slogdet(scale)[1]) + len(scale) * math.log(2 * math.pi) / 2


def _antithetic(rng: np.random.Generator, count: int, dimension: int) -> np.ndarray:
    half = rng.standard_normal((count // 2, dimension))
    return np.concatenate([half, -half])


def lower_bound(probe: Probe, mean: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> float:
    """The evidence lower bound of a Gaussian, restricted to the target's support."""
    normals = _antithetic(rng, 4 * _SAMPLES, len(mean))
    log_ratios = probe(mean + normals @ scale.T)[0] + np.sum(normals**2, axis=1) / 2 + _log_volume(scale)
    inside = np.isfinite(log_ratios)
    return float(log_ratios[inside].mean() + np.log(inside.mean())) if inside.any() else -np.inf


def axis_scales(probe: Probe, point: np.ndarray) -> np.ndarray:
    """Along each axis, about how far the log-density takes to fall by a half."""
    value = probe(point[None])[0][0]
    scales, limits = np.ones(len(point)), np.full(len(point), 16.0)
    previous = np.zeros(len(point))
    for _ in range(30):
        falls = value - probe(point + np.concatenate([np.diag(scales), -np.diag(scales)]))[0].reshape(2, -1)
        # With one side outside the support, the other speaks for both.
        fall = np.where(np.isfinite(falls).all(axis=0), falls.sum(axis=0), 2 * falls.min(axis=0))
        change = -np.log(np.clip(abs(fall), 1e-30, 1e30)) / 2
        limits = np.where(change * previous < 0, np.sqrt(limits), limits)
        previous = np.where(abs(change) < 0.5, 0.0, np.clip(change, -np.log(limits), np.log(limits)))
        if np.all(abs(previous) < 0.2):
            break
        scales = np.minimum(scales * np.exp(previous), 2 * _widest())
    return scales


def laplace(probe: Probe, point: np.ndarray, rng: np.random.Generator) -> tuple[Component, float] | None:
    """Laplace's approximation near `point` and its estimate of the log mass, or None if there is none.

    Newton steps finish the climb. The Hessian is a difference of gradients over a fraction of a standard
    deviation, taken again in the coordinates it implies. So it needs no second derivatives, tolerates
    kinks, and stays accurate in float32 when scales differ by many orders.
    """
    scale, spacing = np.diag(axis_scales(probe, point)), 0.25
    lengths = 2.0 ** np.arange(2, -14, -1)
    for _ in range(25):
        values, gradients = probe(np.concatenate([[point], point + spacing * scale.T, point - spacing * scale.T]))
        if not np.isfinite(values).all() or abs(scale).max() > _widest():
            return None
        ahead, behind = np.split(gradients[1:] @ scale, 2)
        hessian = (behind - ahead) / (2 * spacing)
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        scale = scale @ (axes / np.sqrt(np.clip(abs(curvatures), 1e-4, 1e4))) @ axes.T
        trials = point + np.outer(lengths, scale @ (gradients[0] @ scale))
        gains = probe(trials)[0] - values[0]
        if gains.max() > 0:
            point = trials[gains.argmax()]
        if gains.max() < 0.01 and np.all((curvatures > 0.7) & (curvatures < 1.4)):
            return Component(point, scale, lower_bound(probe, point, scale, rng), False), values[0] + _log_volume(scale)
    return None


def variational(probe: Probe, mean: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> Component:
    """Raise the evidence lower bound by clipped natural-gradient steps, which no change of units affects.

    The bound cannot exceed the log evidence, so a fit that runs away shows that the target is improper.
    """
    bound = -np.inf
    for _ in range(_STAGES):
        volume = _log_volume(scale)
        mean, scale = _ascend(probe, mean, scale, np.full(40, 0.4), rng)
        previous, bound = bound, lower_bound(probe, mean, scale, rng)
        # Beside a steep wall the bound is noisy, so a fit that is still widening goes on too.
        if bound < previous + 0.1 and np.isfinite(bound) and _log_volume(scale) < volume + 0.5:
            break
    mean, scale = _ascend(probe, mean, scale, np.geomspace(0.4, 0.02, 40), rng)
    return Component(mean, scale, lower_bound(probe, mean, scale, rng), True)


def _ascend(
    probe: Probe, mean: np.ndarray, scale: np.ndarray, rates: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    dimension = len(mean)
    largest = 10 * math.sqrt(dimension)
    for rate in rates:
        check_bounded(mean, scale)
        normals = _antithetic(rng, _SAMPLES, dimension)
        values, gradients = probe(mean + normals @ scale.T)
        gradients = np.nan_to_num(gradients @ scale, posinf=1e100, neginf=-1e100)
        gradients *= largest / np.maximum(np.linalg.norm(gradients, axis=1, keepdims=True), largest)
        # A sample outside the support has no gradient, so it pushes the fit back the way it came.
        residuals = np.where(np.isfinite(values)[:, None], gradients, -4 * normals) + normals
        mean = mean + rate * scale @ np.clip(residuals.mean(axis=0), -5, 5)
        if dimension <= _DENSE_DIMENSIONS:
            moment = residuals.T @ normals / _SAMPLES
            growth, axes = np.linalg.eigh((moment + moment.T) / 2)
            scale = scale @ (axes * np.exp(rate / 2 * np.clip(growth, -4, 2))) @ axes.T
        else:
            scale = scale * np.exp(rate / 2 * np.clip(np.mean(residuals * normals, axis=0), -4, 2))
    check_bounded(mean, scale)
    return mean, scale


def endless_tail(probe: Probe, component: Component, rng: np.random.Generator) -> tuple[int, float] | None:
    """An axis along which the density falls no faster than 1 / x, and how much log mass a decade of it adds.

    The rays start off centre, since a line through the middle of a funnel rises for ever although it is proper.
    """
    dimension, distances = len(component.mean), np.array([1e4, 1e7, 1e10])
    axes = np.diag(np.linalg.norm(component.scale, axis=1))
    levels = np.full(2 * dimension, np.inf)
    for base in component.mean + rng.standard_normal((2, dimension)) @ component.scale.T / 2:
        rays = base + distances[:, None, None] * np.concatenate([axes, -axes])
        masses = probe(rays.reshape(-1, dimension))[0].reshape(3, -1) + np.log(distances)[:, None]
        heights = masses[0] - probe(base[None])[0]
        endless = np.all(np.diff(masses, axis=0) > -0.05, axis=0) & np.isfinite(heights)
        levels = np.minimum(levels, np.where(endless, heights, -np.inf))
    return (int(levels.argmax()) % dimension, float(levels.max())) if levels.max() > -np.inf else None


def check_bounded(mean: np.ndarray, scale: np.ndarray) -> None:
    """Refuse a fit that has run away."""
    if not np.all(abs(mean) + abs(scale).max(axis=1) < _widest()):
        raise ImproperError(int(np.argmax(np.nan_to_num(abs(mean) + abs(scale).max(axis=1), nan=np.inf))))


class ImproperError(SamplingError):
    """The fit ran away, furthest along the coordinate that is the argument. `fit` gives it its name."""
