"""Choosing the few coordinates that set the scales and the locations of the others."""

import numpy as np

from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.affine import balance
from jaxsamplers.maps.conditional import Conditional
from jaxsamplers.maps.coordinates import MOST_FOLLOWED, leaves, representatives, small
from jaxsamplers.maps.sample import Sample

_SPARE = 4  # slots, beyond those for the small leaves
#: A squared correlation, over its noise, to believe in and to rank by. The strongest candidate is also the noisiest.
_SIGNIFICANT = np.array([12.0, 4.0])[:, None, None]
_WORSE, _SLIGHT = 1.25, 0.01  # a factor on a coordinate's divergence, and a divergence that does not matter


def slots_for(layout: Layout) -> int:
    return max(min(len(small(layout)) + _SPARE, MOST_FOLLOWED, layout.size // 2), 1)


def shapers(sample: Sample, leaf: np.ndarray, slots: int, rng: np.random.Generator) -> list[int]:
    """The coordinates that change the shape of others, the strongest first."""
    points, gradients = (rows - rows.mean(axis=0) for rows in sample)
    scale, heard = balance(points, gradients), representatives(leaf, rng)
    near, steep = points[:, heard] / scale[heard], gradients[:, heard] * scale[heard]
    too_narrow, misplaced = (near**2 - steep**2) / (near**2 + steep**2 + 0.1), _clipped(near + steep)
    lines = _clipped(points)
    squares = _clipped(lines**2 - lines * np.mean(lines**3, axis=0), 8.0)

    chosen: list[int] = []
    for _ in range(slots):
        known = np.linalg.qr(np.column_stack([np.ones(len(lines)), lines[:, chosen], squares[:, chosen]]))[0]
        # A location matters more at some values of a scale than at others.
        pairs = [
            (lines, too_narrow),
            (squares, misplaced),
            *((_clipped(lines * lines[:, [c]], 8.0), misplaced) for c in chosen[:1]),
        ]
        sure, likely = np.sum(
            [
                _evidence(features, _clipped(signs - known @ (known.T @ signs)), heard, chosen)
                for features, signs in pairs
            ],
            axis=0,
        )
        if not np.max(sure) > 0.02:
            break
        chosen.append(int(np.argmax(likely)))
    return chosen


def choose_conditioners(sample: Sample, layout: Layout, rng: np.random.Generator) -> list[int]:
    """The shapers, and the small leaves. Then, if there are any shapers, the coordinates that move others.

    With no small leaf to supply a location, the likeliest is taken in any case: `needed` will drop it if it is idle.
    """
    slots = slots_for(layout)
    if not (chosen := shapers(sample, leaves(layout), slots, rng)):
        return list(map(int, small(layout)))[:slots]
    # A location shared by many effects takes a part of the gradient of each.
    points, gradients = (rows - rows.mean(axis=0) for rows in sample)
    steep, heard = gradients * balance(points, gradients), representatives(leaves(layout), rng)
    pulls = _clipped(steep / np.linalg.norm(steep[:, heard], axis=1, keepdims=True).clip(1e-100))
    shared = _evidence(pulls, pulls[:, heard], heard, chosen)[0]
    clear = np.sum(shared > max(0.3, 3 * np.median(shared)))
    hubs = np.argsort(-shared)[: max(clear, int(shared.any() and not len(small(layout))))]
    return list(dict.fromkeys([*chosen, *map(int, small(layout)), *map(int, hubs)]))[:slots]


def needed(conditional: Conditional, sample: Sample, chosen: list[int], layout: Layout) -> list[int]:
    """The small leaves among a layer's conditioners, and the others that some coordinate does worse without.

    A conditioner is not rescaled itself, so one effect among them keeps the whole neck shut.
    """

    def losses(following: np.ndarray) -> np.ndarray:
        part = conditional._replace(
            select=conditional.select * following[:, None], offset=conditional.offset * following
        )
        return np.delete(abs(np.add(*sample.behind(part))).mean(axis=0) ** 2, chosen)

    slots, kept = np.arange(len(conditional.offset)), small(layout)
    bar = _WORSE * losses(slots >= 0) + _SLIGHT
    return [index for slot, index in enumerate(chosen) if index in kept or np.any(losses(slots != slot) > bar)]


def hyperparameters(sample: Sample, layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """The small leaves, and the whole of each other leaf that is mostly shapers."""
    leaf = leaves(layout)
    sizes = np.bincount(leaf)
    shaping = np.bincount(leaf[shapers(sample, leaf, slots_for(layout), rng)], minlength=len(sizes))
    return np.union1d(small(layout), np.flatnonzero((2 * shaping > sizes)[leaf]))


def _clipped(rows: np.ndarray, limit: float = 3.0) -> np.ndarray:
    """Standardised columns, without their outliers."""
    rows = rows - rows.mean(axis=0)
    typical = 1.25 * abs(rows).mean(axis=0)
    rows = np.clip(rows, -limit * typical, limit * typical)
    rows -= rows.mean(axis=0)
    return rows / np.maximum(np.sqrt(np.einsum("ij,ij->j", rows, rows) / len(rows)), 1e-100)


def _evidence(features: np.ndarray, signs: np.ndarray, heard: np.ndarray, chosen: list[int]) -> np.ndarray:
    """For each coordinate, the sum of its feature's squared correlations with the signs, beyond each bar."""
    half, features, signs = len(features) // 2, features.astype(np.float32), signs.astype(np.float32)
    first, second = (features[rows].T @ signs[rows] / half for rows in (slice(half), slice(half, None)))
    noise = np.maximum(np.mean((first - second) ** 2, axis=1, keepdims=True) / 4, 1 / len(features))
    excess = np.maximum(first * second - _SIGNIFICANT * noise, 0)
    excess[:, heard, np.arange(len(heard))] = 0
    excess[:, chosen], excess[..., np.isin(heard, chosen)] = 0, 0
    return np.asarray(excess.sum(axis=-1))
