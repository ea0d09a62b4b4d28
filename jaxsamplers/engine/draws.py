"""Equally weighted draws from a stream of weighted points, by priority sampling.

A point of weight w gets priority w / u, with u uniform. Keep the k highest, and let τ be the next. Giving
each the weight max(w, τ) leaves every weighted sum unbiased (Duffield, Lund and Thorup 2007). Those weights
are nearly all equal, and one systematic resampling evens out the rest.
"""

import jax
import numpy as np
from jax import Array

from jaxsamplers.base.trees import PyTree, float_dtype
from jaxsamplers.engine.shelves import Item


def priority(weight: Array, first_word: Array, second_word: Array) -> Array:
    """w / u, with u hashed from the step's key. Choosing draws needs no cipher, so this is a cheap mixer."""
    mixed = first_word
    for word in (np.uint32(0), second_word):
        mixed = mixed ^ word
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            mixed = (mixed ^ (mixed >> np.uint32(shift))) * np.uint32(factor)
        mixed = mixed ^ (mixed >> np.uint32(16))
    return weight / (((mixed >> np.uint32(1)).astype(np.int32).astype(float_dtype()) + 0.5) * 2.0**-31)


def equalise(items: Item, num_draws: int) -> PyTree:
    """Turn up to `num_draws + 1` kept items into `num_draws` positions.

    A run that offered fewer points than that, all of one weight, returns each of them once.
    """
    positions, weights = items.payload
    weights = weights.astype(np.float64)
    if len(weights) > num_draws:
        lowest = np.argmin(items.priority)
        weights = np.maximum(weights, items.priority[lowest])
        weights[lowest] = 0
    chosen = np.flatnonzero(weights)
    if len(chosen) and np.ptp(weights[chosen]) > 0:
        edges = np.cumsum(weights)
        offset = (float(items.priority.max()) * 1e3) % 1
        chosen = np.searchsorted(edges, (np.arange(num_draws) + offset) * edges[-1] / num_draws, side="right")
        chosen = np.minimum(chosen, len(weights) - 1)
    return jax.tree.map(lambda leaf: leaf[chosen], positions)
