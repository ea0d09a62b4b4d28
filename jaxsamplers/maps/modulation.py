"""Scales and locations that follow the hyperparameters, behind the sparse layer.

A conditional layer scales the user's coordinates. Where those are correlated, what a hyperparameter widens is a
combination of them. If the map does not follow that, thousands of them together pin it down, and it hardly moves. The
same goes for a ridge that curves by far less than any one of them could show.

It is fitted by regressions of z + g: a shift by a adds a, and a log scale a too low adds a (z - g).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.conditional import LIMIT
from jaxsamplers.maps.sample import Sample

ARCS = 2
_RIDGE = 0.05  # beside a regressor's own variance, which is about 4 for a slope and 1 for an arc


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

    @classmethod
    def fit(cls, sample: Sample, affine: Affine, conditioners: np.ndarray, leaves: np.ndarray) -> "Modulation":
        """The sample is from behind the sparse layer, and `affine` has been fitted to it."""
        modulation = cls.identity(len(leaves), conditioners)._replace(centre=sample.points.mean(axis=0))
        heads = sample.points[:, conditioners] - modulation.centre[conditioners]
        modulation = modulation._replace(slopes=_slopes(sample.behind(affine), heads, leaves))
        modulation.slopes[conditioners] = 0
        misses = np.add(*sample.behind(modulation, affine))
        if not np.isfinite(misses).all():
            return modulation
        forms, shifts = _arcs(misses, heads)
        arcs = (affine.scale * affine.turn_rows(shifts)).T
        # The conditioners' own part of a shift is taken off by moving along the ridge.
        ridges = (affine.scale * affine.turn_rows(np.arange(len(leaves)) == conditioners[:, None], 2)).T
        arcs -= ridges @ np.linalg.pinv(ridges[conditioners]) @ arcs[conditioners]
        arcs[conditioners] = 0
        modulation.forms[: len(forms)], modulation.arcs[:, : len(forms)] = forms, arcs
        return modulation


def _slopes(sample: Sample, heads: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    spread = heads.std(axis=0) + 1e-100
    lines, (points, gradients) = heads / spread, (rows - rows.mean(axis=0) for rows in sample)
    misses, widths, count = points + gradients, points - gradients, len(spread)
    products = (lines[:, :, None] * lines[:, None]).reshape(len(lines), -1)
    inverse = np.linalg.inv(((widths**2).T @ products).reshape(-1, count, count) + _RIDGE * len(lines) * np.eye(count))
    slopes = np.einsum("cij,cj->ci", inverse, (widths * misses).T @ lines)
    noise = np.mean(misses**2, axis=0)[:, None] * np.einsum("cii->ci", inverse)
    # The noise of every slope adds to the conditioners' own, so each is drawn towards the mean of its leaf.
    members = np.unique(leaves)[:, None] == leaves
    averaging = members / members.sum(axis=1, keepdims=True)
    means = members.T @ (averaging @ slopes)
    signal = np.maximum(members.T @ (averaging @ ((slopes - means) ** 2 - noise)), 0)
    return np.nan_to_num((means + (slopes - means) * signal / (signal + noise + 1e-100)) / spread)


def _arcs(misses: np.ndarray, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quadratic forms, and the shift that each makes. They keep only what two halves of the chains agree on."""
    _, spreads, axes = np.linalg.svd(heads / np.sqrt(len(heads)), full_matrices=False)
    whitening, (first, second) = axes / (spreads[:, None] + 1e-100), np.triu_indices(len(axes))
    lines = heads @ whitening.T
    features = np.hstack([lines, lines[:, first] * lines[:, second]])

    def shifts(rows: slice) -> np.ndarray:
        part = features[rows] - features[rows].mean(axis=0)
        gram = part.T @ part + _RIDGE * len(part) * np.eye(part.shape[1])
        return np.asarray(np.linalg.solve(gram, part.T @ misses[rows])[len(axes) :])

    one, other, whole = map(shifts, (slice(len(heads) // 2), slice(len(heads) // 2, None), slice(None)))
    signals, mixes = (part[..., ::-1][..., :ARCS] for part in np.linalg.eigh((one @ other.T + other @ one.T) / 2))
    found = mixes.T @ whole
    forms = np.einsum("pa,pi,pj->aij", mixes, whitening[first], whitening[second])
    trust = np.clip(signals / (np.sum(found**2, axis=1) + 1e-100), 0, 1)
    return (forms + forms.swapaxes(1, 2)) / 2, trust[:, None] * found
