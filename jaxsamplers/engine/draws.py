"""Equally weighted draws from a stream of weighted points, by priority sampling.

A point of weight w gets priority w / u, with u uniform. Keep the k highest, and let τ be the next. Giving
each the weight max(w, τ) leaves every weighted sum unbiased (Duffield, Lund and Thorup 2007). Those weights
are nearly all equal, and one systematic resampling evens out the rest.

A point of negative weight is kept by its size, and then cancels its nearest neighbours. To drop it would leave too
much mass just where the method takes some away.
"""

import jax
import numpy as np
import scipy
from jax import Array

from jaxsamplers.base.names import rows
from jaxsamplers.base.trees import PyTree, float_dtype
from jaxsamplers.engine.buffers import Store

_ROUNDS = 64  # of cancelling. What is left after them is taken from all the points alike.


def priority(weight: Array, first_word: Array, second_word: Array) -> Array:
    """w / u, with u hashed from the step's key. Choosing draws needs no cipher, so this is a cheap mixer."""
    mixed = first_word
    for word in (np.uint32(0), second_word):
        mixed = mixed ^ word
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            mixed = (mixed ^ (mixed >> np.uint32(shift))) * np.uint32(factor)
        mixed = mixed ^ (mixed >> np.uint32(16))
    return weight / (((mixed >> np.uint32(1)).astype(np.int32).astype(float_dtype()) + 0.5) * 2.0**-31)


def _cancelled(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights with the same total, of which none is negative."""
    points /= points.std(axis=0) + 1e-300
    for _ in range(_ROUNDS):
        owing, having = np.flatnonzero(weights < 0), np.flatnonzero(weights > 0)
        if not (len(owing) and len(having)):
            break
        # Debts that meet at one point are merged there, and are passed on together if it cannot pay.
        np.add.at(weights, having[scipy.spatial.KDTree(points[having]).query(points[owing])[1]], weights[owing])
        weights[owing] = 0
    return np.maximum(weights, 0)


def equalise(store: Store) -> tuple[PyTree, np.ndarray]:
    """Turn the kept items into one position fewer than the store holds, in order, with the replicate of each.

    A run that offered fewer points than that, all of one weight, returns each of them once.
    """
    assert store.items is not None
    items, order, num_draws = store.items, store.order, max(store.capacity - 1, 0)
    positions, weights, priorities = items.payload[0], items.payload[1][order].astype(np.float64), items.priority[order]
    if len(weights) > num_draws:
        lowest = np.argmin(priorities)
        weights = np.sign(weights) * np.maximum(abs(weights), priorities[lowest])
        weights[lowest] = 0
    if np.any(weights < 0):
        weights = _cancelled(rows(positions)[order], weights)
    chosen = np.flatnonzero(weights)
    if len(chosen) and np.ptp(weights[chosen]) > 0:
        edges = np.cumsum(weights)
        offset = (float(items.priority.max()) * 1e3) % 1
        chosen = np.searchsorted(edges, (np.arange(num_draws) + offset) * edges[-1] / num_draws, side="right")
        chosen = np.minimum(chosen, len(weights) - 1)
    return jax.tree.map(lambda leaf: leaf[order[chosen]], positions), items.replicate[order[chosen]]
