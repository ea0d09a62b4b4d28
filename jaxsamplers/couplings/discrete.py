"""The maximal coupling of two laws on finitely many values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import as_float
from jaxsamplers.couplings.coupled import Coupled


def pick(weights: Array, uniform: Array) -> Array:
    """An index drawn in proportion to its weight. Rounding never gives one of weight zero."""
    edges, indices = jnp.cumsum(weights), jnp.arange(len(weights), dtype=np.int32)
    last = jnp.max(jnp.where(weights > 0, indices, 0))
    return jnp.min(jnp.where((edges > uniform * edges[-1]) & (weights > 0), indices, last))


def pick_both(first: Array, second: Array, uniform: Array) -> tuple[Array, Array]:
    """Two maximally coupled indices, from two uniforms."""
    first, second = first / first.sum(), second / second.sum()
    overlap = jnp.minimum(first, second)
    spare = jnp.minimum(jnp.sum(first - overlap), jnp.sum(second - overlap))
    met = (uniform[0] >= spare) & (overlap.sum() > 0)
    return (
        pick(jnp.where(met, overlap, first - overlap), uniform[1]),
        pick(jnp.where(met, overlap, second - overlap), uniform[1]),
    )


def categorical(key: Array, first: Any, second: Any) -> Coupled:
    """Two indices, drawn in proportion to two vectors of weights, and equal as often as possible.

    Corenflos, Sutton and Chopin (2023), algorithm 2. The weights need not sum to 1.
    """
    first, second = as_float(first), as_float(second)
    if first.ndim != 1 or first.shape != second.shape:
        raise ValueError(f"the weights must be two vectors of one length, not shapes {first.shape} and {second.shape}")
    for weights in (first, second):
        if not checks.is_traced(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError("weights must be finite, not negative, and not all zero")
    one, other = pick_both(first, second, random.uniform(checks.key(key), (2,)))
    return Coupled(one, other, one == other)
