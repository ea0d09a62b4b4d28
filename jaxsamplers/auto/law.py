"""Fitting a `SkewedMixture` to a pilot's draws, on the host."""

import dataclasses
import math

import jax
import numpy as np

from jaxsamplers.auto.fit import Fit
from jaxsamplers.base import linear
from jaxsamplers.base.trees import Layout, as_float
from jaxsamplers.distributions.skewed import DEGREES, Part, Radial, SkewedMixture

_MAX_SPLIT = 8  # splitting stops at this many components
_WIDTH = 1.5  # standard deviations over which the skewing map bends
_MAX_SKEW = 0.7
_WIDEN = 1.06  # a variance that is too small costs far more than one that is too large
_TAIL_FLOORS = np.array([0.0, 0.2, 0.08, 0.0])
_HEAVIEST_NEEDED = 0.02  # below this weight the t₂ part is dropped: its far draws overflow users' arithmetic


@dataclasses.dataclass(frozen=True)
class Law:
    """A `SkewedMixture` in float64."""

    parts: tuple[Part, ...]
    weights: np.ndarray
    radial: Radial

    @classmethod
    def around(cls, fit: Fit) -> "Law":
        """A first law, with a generous share for every mode and for the tails."""
        parts = []
        for component in fit.components:
            width, zero = _WIDTH * np.linalg.norm(component.scale, axis=1), np.zeros_like(component.mean)
            parts.append(_part(component.mean, width, zero, zero, component.scale / width[:, None]))
        radial = Radial.of(np.array([0.4, 0.4, 0.15, 0.05]), np.array([1.1, 1.1, 1.3, 1.5]), fit.target.dimension)
        return cls(tuple(parts), 0.5 * fit.weights + 0.5 / len(parts), radial)

    def on_device(self, layout: Layout) -> SkewedMixture:
        """Components are repeated up to a power of two, so that few shapes are ever compiled."""
        order = np.arange(1 << (len(self.parts) - 1).bit_length()) % len(self.parts)
        parts = jax.tree.map(lambda *leaves: as_float(np.stack(leaves)[order]), *self.parts)
        weights = self.weights[order] / np.bincount(order)[order]
        return SkewedMixture(layout, parts, as_float(weights), jax.tree.map(as_float, self.radial))

    def local_scale(self) -> np.ndarray:
        """A square root of the covariance within components, to precondition a kernel with."""
        roots = [
            part.width[:, None] * part.scale * np.sqrt(w) for part, w in zip(self.parts, self.weights, strict=True)
        ]
        return linear.triangular(*roots)

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """For each component and point, the log of the component's weight times its density."""
        terms = []
        for part, weight in zip(self.parts, self.weights, strict=True):
            spherical, slopes = _spherical(part, points)
            radial = _log_sum(np.array(self.radial.log_terms(np.sum(spherical**2, axis=1), points.shape[1], np)))
            terms.append(math.log(weight) + part.log_constant + np.log(slopes).sum(axis=1) + radial)
        return np.array(terms)

    def refit(self, points: np.ndarray, worth: float, rng: np.random.Generator) -> "Law":
        """One step of stochastic EM. Each point is worth `worth` independent draws, at most 1."""
        labels = self._labels(points, rng)
        groups = [points[labels == index] for index in range(len(self.parts))]
        parts = tuple(_refit_part(part, group, worth) for part, group in zip(self.parts, groups, strict=True))
        radii = np.concatenate([np.sum(_spherical(p, g)[0] ** 2, axis=1) for p, g in zip(parts, groups, strict=True)])
        weights = 0.9 * np.bincount(labels, minlength=len(parts)) / len(points) + 0.1 / len(parts)
        return Law(parts, weights, _refit_radial(self.radial, radii, points.shape[1]))

    def split(self, points: np.ndarray, worth: float, rng: np.random.Generator) -> "Law":
        """Halve components for as long as that fits later draws clearly better, to follow curves and funnels."""
        # Draws are in the order of their tours, so the two ends are independent.
        train, test = np.split(points, [2 * len(points) // 3])
        best = law = self.refit(train, worth, rng)
        best_score = _log_sum(law.log_terms(test)).mean()
        for _ in range(_MAX_SPLIT.bit_length() - len(self.parts).bit_length()):
            labels = law._labels(train, rng)
            parts = [half for i, part in enumerate(law.parts) for half in _halves(part, train[labels == i], worth)]
            if len(parts) > _MAX_SPLIT:
                break
            law = Law(tuple(parts), np.repeat(law.weights, 2) / 2, law.radial)
            for _ in range(6):
                law = law.refit(train, worth, rng)
            score = _log_sum(law.log_terms(test)).mean()
            if not score > best_score + 0.05:
                break
            best, best_score = law, score
        return best.refit(points, worth, rng)

    def _labels(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if len(self.parts) == 1:
            return np.zeros(len(points), int)
        return np.argmax(self.log_terms(points) + rng.gumbel(size=(len(self.parts), len(points))), axis=0)


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def _part(median: np.ndarray, width: np.ndarray, skew: np.ndarray, location: np.ndarray, scale: np.ndarray) -> Part:
    log_constant = -np.log(width).sum() - np.linalg.slogdet(scale)[1]
    return Part(median, width, np.cosh(skew), np.sinh(skew), location, scale, np.linalg.inv(scale), log_constant)


def _spherical(part: Part, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    straight, slopes = part.straighten(points, np)
    return (straight - part.location) @ part.inverse_scale.T, slopes


def _refit_part(old: Part, points: np.ndarray, worth: float) -> Part:
    """Fit a component to its points, and keep to the old one as far as they are too few to say better."""
    count, dimension = len(points) * worth, points.shape[1]
    if count < 20:
        return old
    low, lower, median, upper, high = np.quantile(points, [0.025, 0.16, 0.5, 0.84, 0.975], axis=0)
    width = _WIDTH * (upper - lower) / 2
    if not np.all(width > 0):
        return old
    # The skew that makes the outer quantiles symmetric, less what noise alone would give.
    ends = (np.array([low, high]) - median) / width
    skew = np.arctanh(np.clip(ends.sum(axis=0) / (np.sqrt(1 + ends**2).sum(axis=0) - 2), -0.99, 0.99))
    skew = np.clip(skew * np.maximum(1 - 8 / (count * skew**2 + 1e-12), 0), -_MAX_SKEW, _MAX_SKEW)
    # Skewing blurs a thin ridge, so it is kept only if it helps.
    fits = [_fit_ellipse(old, median, width, candidate, points, count) for candidate in (skew, np.zeros(dimension))]
    return max(fits, key=lambda part: _rough_score(part, points))


def _rough_score(part: Part, points: np.ndarray) -> float:
    """The mean log-density of a Student-t in place of the spherical law, up to a constant."""
    spherical, slopes = _spherical(part, points)
    decay = (DEGREES[0] + points.shape[1]) / 2 * np.log1p(np.sum(spherical**2, axis=1) / DEGREES[0])
    return float(part.log_constant + np.mean(np.log(slopes).sum(axis=1) - decay))


def _fit_ellipse(
    old: Part, median: np.ndarray, width: np.ndarray, skew: np.ndarray, points: np.ndarray, count: float
) -> Part:
    dimension = len(median)
    straight, _ = old._replace(median=median, width=width, cosh=np.cosh(skew), sinh=np.sinh(skew)).straighten(
        points, np
    )
    frame = linear.triangular(old.scale) * (old.width / width)[:, None]
    white = straight @ np.linalg.inv(frame).T
    radii = np.sum((white - np.median(white, axis=0)) ** 2, axis=1)
    # Far outliers count less, so that a target with no variance still gets a sensible shape.
    weights = np.minimum(1, (2 + 20 / dimension) * np.median(radii) / np.maximum(radii, 1e-300))
    centre = weights @ white / weights.sum()
    deviations = (white - centre) * np.sqrt(weights / len(points))[:, None]
    covariance = deviations.T @ deviations
    spread = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(spread, spread) - np.eye(dimension)
    trust = max(0.0, 1 - dimension * (dimension - 1) / count / max(np.sum(correlation**2), 1e-300))
    root = np.linalg.cholesky(np.eye(dimension) + min(trust, count / (count + dimension)) * correlation)
    return _part(median, width, skew, frame @ centre, frame @ (spread[:, None] * root))


def _refit_radial(radial: Radial, squared_radii: np.ndarray, dimension: int) -> Radial:
    """EM for the spherical law, on evenly spaced quantiles of the radii."""
    squared_radii = np.sort(squared_radii)[:: -max(1, len(squared_radii) // 1000)]
    weights = (radial.weights + np.array([0.5, 0.3, 0.15, 0.05])) / 2
    radial = Radial.of(weights, np.full(4, np.median(squared_radii) / dimension + 1e-12), dimension)
    for _ in range(15):
        terms = np.array(radial.log_terms(squared_radii, dimension, np))
        shares = np.exp(terms - _log_sum(terms)) + 1e-9
        pulls = [np.ones_like(squared_radii)]
        pulls += [
            (df + dimension) / (df + squared_radii / v) for df, v in zip(DEGREES, radial.variances[1:], strict=True)
        ]
        variances = (shares * pulls * squared_radii).sum(axis=1) / (dimension * shares.sum(axis=1))
        radial = Radial.of(shares.mean(axis=1), variances, dimension)
    weights = np.maximum(radial.weights, _TAIL_FLOORS)
    weights[-1] *= weights[-1] > _HEAVIEST_NEEDED
    variances = np.maximum(radial.variances, 0.8 * radial.variances[0])
    return Radial.of(weights / weights.sum(), variances * (1 + (_WIDEN - 1) * min(1, 10 / dimension)), dimension)


def _halves(part: Part, points: np.ndarray, worth: float) -> tuple[Part, Part]:
    """Cut a component in two, across the coordinate on which the others' location or spread most depends."""
    if len(points) * worth < 60:
        return part, part
    standard = np.clip((points - np.median(points, axis=0)) / np.maximum(points.std(axis=0), 1e-300), -4, 4)
    squares = standard**2 - np.mean(standard**2, axis=0)
    dependence = (standard.T @ squares / np.maximum(squares.std(axis=0), 1e-300)) ** 2
    options = []
    for axis in {dependence.sum(axis=0).argmax(), dependence.sum(axis=1).argmax()}:
        sides = points[standard[:, axis] < 0], points[standard[:, axis] >= 0]
        halves = _refit_part(part, sides[0], worth), _refit_part(part, sides[1], worth)
        options.append((sum(_rough_score(h, side) for h, side in zip(halves, sides, strict=True) if len(side)), halves))
    return max(options, key=lambda option: option[0])[1]
