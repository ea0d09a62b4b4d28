"""A pairwise linear layer, for correlated neighbours: a group's intercept and its slope, or two places on a map.

There can be as many of these as coordinates, which no low rank holds.

A pair's correlation shows in z + g, which is small behind a good map. So each round makes weaker ones visible.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.affine import balance, rank_for
from jaxsamplers.maps.coordinates import leaves, small
from jaxsamplers.maps.sample import Sample

_NEIGHBOURS = 6  # that a coordinate may be paired with
_BLOCK, _WINDOW = 512, 4096  # coordinates that look for neighbours at once, and those that they look among
_SEARCHES = (0, 1)  # the rounds before which neighbours are looked for
_SIGNIFICANT, _WEAKEST = 3.5, 0.02  # standard errors, and a correlation
_FEWEST = 8  # pairs in a round. The low rank will do for fewer.


class Pairwise(NamedTuple):
    """Rounds of x = own z + other z[partner], in which each pair of partners has a 2 × 2 block of determinant 1.

    Each array has a row for each round. A coordinate that is in no pair is its own partner, with an `own` of 1.
    """

    partners: Any
    own: Any
    other: Any

    @classmethod
    def identity(cls, dimension: int, rounds: int) -> "Pairwise":
        partners = np.tile(np.arange(dimension, dtype=np.int32), (rounds, 1))
        return cls(partners, np.ones(partners.shape), np.zeros(partners.shape))

    def _swapped(self, row: int, vector: Array) -> Array:
        partner = jnp.asarray(vector).at[self.partners[row]]
        return partner.get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)

    def forward(self, point: Array) -> tuple[Array, float]:
        for row in reversed(range(len(self.partners))):
            point = self.own[row] * point + self.other[row] * self._swapped(row, point)
        return point, 0.0

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        for row in range(len(self.partners)):
            image = self.own[row] * image - self.other[row] * xp.take(image, self.partners[row], axis=-1)
        return image, 0.0

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for partners, own, other in zip(self.partners, self.own, self.other, strict=True):
            if other.any():
                points = own * points - other * points.take(partners, axis=1)
                gradients = own * gradients + other[partners] * gradients.take(partners, axis=1)
        return points, gradients

    @classmethod
    def fit(cls, sample: Sample, layout: Layout) -> "Pairwise":
        pairwise = cls.identity(layout.size, rounds_for(layout.size))
        # From here on each coordinate has a row, and is standardised.
        centred = [rows - rows.mean(axis=0) for rows in sample]
        scale = balance(*centred)
        points, gradients = (
            np.ascontiguousarray(rows.T, np.float32) for rows in (centred[0] / scale, centred[1] * scale)
        )
        for row in range(len(pairwise.partners)):
            if row in _SEARCHES:
                pairs = _candidates(points, gradients, layout)
            # Half the log of the ratio of the best variances along the pair's sum and along its difference.
            strength = (np.arctanh(_correlations(points, pairs)) - np.arctanh(_correlations(gradients, pairs))) / 2
            noise = np.sqrt(np.mean((points + gradients) ** 2, axis=1)[pairs].sum(axis=0) / (4 * points.shape[1]))
            order = np.argsort(-abs(strength))
            order = order[abs(strength[order]) > np.maximum(_SIGNIFICANT * noise[order], _WEAKEST)]
            if len(order) < _FEWEST:
                break
            partners, angle = _matching(pairs[:, order], layout.size), np.zeros(layout.size, np.float32)
            chosen = partners[pairs[0]] == pairs[1]
            angle[pairs[:, chosen]] = strength[chosen] / 2
            pairwise.partners[row], pairwise.own[row] = partners, np.cosh(angle.astype(float))
            pairwise.other[row] = np.sinh(angle.astype(float)) * scale / scale[partners]
            own, other = np.cosh(angle)[:, None], np.sinh(angle)[:, None]
            points, gradients = own * points - other * points[partners], own * gradients + other * gradients[partners]
            change = balance(points.T, gradients.T).astype(np.float32)
            points, gradients, scale = points / change[:, None], gradients * change[:, None], scale * change
        return pairwise


class ReversedPairwise(Pairwise):
    """For reverse mode alone. Swapping is its own inverse, so the gradient needs no scatter, which costs far more."""

    def forward(self, point: Array) -> tuple[Array, float]:
        return _tied(Pairwise(*self), point), 0.0


@jax.custom_vjp
def _tied(pairwise: Pairwise, point: Array) -> Array:
    return pairwise.forward(point)[0]


def _pull_back(pairwise: Pairwise, gradient: Array) -> tuple[None, Array]:
    for row in range(len(pairwise.partners)):
        gradient = pairwise.own[row] * gradient + pairwise._swapped(row, pairwise.other[row]) * pairwise._swapped(
            row, gradient
        )
    return None, gradient


_tied.defvjp(lambda pairwise, point: (_tied(pairwise, point), pairwise), _pull_back)


def rounds_for(dimension: int) -> int:
    """None where the affine layer has full rank. What they leave untied matters more in more dimensions."""
    return min(2 + dimension // 400, 10) * (rank_for(dimension) < dimension)


def _unit(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows / (np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None] + 1e-30))


def _candidates(points: np.ndarray, gradients: np.ndarray, layout: Layout) -> np.ndarray:
    """Two rows of coordinates. In a large position, each looks among those about as far along their own leaves."""
    leaf, size = leaves(layout), layout.size
    order = np.argsort((np.arange(size) - np.searchsorted(leaf, leaf)) / np.bincount(leaf)[leaf], kind="stable")
    misses, columns = (_unit(part[order]) for part in (points + gradients, points - gradients))
    found = []
    for start in range(0, size, _BLOCK):
        first = int(np.clip(start - (_WINDOW - _BLOCK) // 2, 0, max(size - _WINDOW, 0)))
        strengths = abs(misses[start : start + _BLOCK] @ columns[first : first + _WINDOW].T)
        rows = np.arange(len(strengths))
        strengths[rows, rows + start - first] = 0
        for _ in range(_NEIGHBOURS):
            best = strengths.argmax(axis=1)
            clear = strengths[rows, best] > _SIGNIFICANT / np.sqrt(points.shape[1])
            found.append(order[np.array([rows + start, best + first])[:, clear]])
            strengths[rows, best] = 0
    pairs = np.unique(np.sort(np.hstack(found), axis=0), axis=1)
    return pairs[:, ~np.isin(pairs, small(layout)).any(axis=0)]  # a modulation needs those as they are


def _matching(pairs: np.ndarray, size: int) -> np.ndarray:
    """Greedily, from pairs in their order of merit."""
    partners = list(range(size))
    for one, other in pairs.T.tolist():
        if partners[one] == one and partners[other] == other and one != other:
            partners[one], partners[other] = other, one
    return np.array(partners, np.int32)


def _correlations(rows: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    rows, parts = _unit(rows), np.array_split(pairs, 1 + pairs.shape[1] // 128, axis=1)
    return np.clip(np.hstack([np.einsum("ij,ij->i", *rows[part]) for part in parts]), -0.99999, 0.99999)
