"""Huber's (2014) linear Bernoulli factory, one flip at a time.

It turns flips of a q-coin into one flip of a Cq-coin, given Cq <= 1 - g. Throughout, the chance of ending in
heads is (Cq)^i: flips walk the exponent i, and each time i passes k a thinning pays for a larger C.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base.trees import float_dtype, select

_LIMIT = 4.6
_MOST_SLACK = 0.644
_HIGHEST = 2**30  # keeps the exponent in int32: from there, the chance of heads is nil


class Walk(NamedTuple):
    exponent: Array  # i
    excess: Array  # C - 1, which float32 holds better than C
    slack: Array  # g
    limit: Array  # k


def start(excess: Any, slack: Any) -> Walk:
    """The walk for C = 1 + `excess`."""
    excess, slack = jnp.asarray(excess, float_dtype()), jnp.asarray(slack, float_dtype())
    return Walk(jnp.int32(1), excess, jnp.minimum(slack, _MOST_SLACK), _LIMIT / slack)


def residual(beta: Any, epsilon: Any) -> Walk:
    """The walk to a (1 - p) / (1 - ε)-coin for p >= β. Its heads are the p-coin's tails."""
    return start(epsilon / (1 - epsilon), (beta - epsilon) / (1 - epsilon))


def flip(walk: Walk, heads: Array, uniform: Array) -> tuple[Walk, Array, Array]:
    """Use one flip and two uniforms. Return the walk, whether it has ended, and if so whether in heads.

    An exponent still past the doubled limit is thinned again after the next flip, and not at once. Both moves
    keep the chance of heads, so their order is free.
    """
    geometric = jnp.minimum(-jnp.log(uniform[0]) / jnp.log1p(walk.excess), _HIGHEST - 1).astype(np.int32)
    exponent = jnp.where(heads, walk.exponent - 1, jnp.minimum(walk.exponent + geometric, _HIGHEST))
    walk, half = walk._replace(exponent=exponent), walk.slack / 2
    past = exponent >= walk.limit
    thinned = past & (uniform[1] >= jnp.exp(-exponent.astype(half.dtype) * jnp.log1p(half)))
    larger = Walk(exponent, walk.excess + half * (1 + walk.excess), half, 2 * walk.limit)
    return select(past, larger, walk), thinned | (exponent == 0), exponent == 0
