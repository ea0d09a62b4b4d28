"""One random key a particle, cheap to make and to use.

A model's functions call `jax.random`, whose Threefry is a rolled loop on a CPU. The keys here give the same
numbers through the unrolled cipher. A few samplers, such as `jax.random.poisson`, accept JAX's own keys alone.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from jaxsamplers.base import random


def _blocks(words: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return random.threefry(words[0], words[1], np.uint32(0), lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def _seed(seed: Array) -> Array:
    return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))


def _split(words: Array, shape: tuple[int, ...]) -> Array:
    return lax.optimization_barrier(jnp.stack(_blocks(words, shape), axis=-1))


def _fold_in(words: Array, data: Any) -> Array:
    return jnp.stack(random.threefry(words[0], words[1], np.uint32(0), jnp.asarray(data, np.uint32)))


def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = _blocks(words, shape)
    if width == 64:
        return lax.optimization_barrier((high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64))
    return lax.optimization_barrier(high ^ low).astype(f"uint{width}")


UNROLLED = define_prng_impl(
    key_shape=(2,), seed=_seed, split=_split, random_bits=_bits, fold_in=_fold_in, name="unrolled", tag="unrolled"
)


def unrolled(key: Array) -> Array:
    """The same key, on the unrolled cipher."""
    return jax.random.wrap_key_data(random.words(key), impl=UNROLLED)  # type: ignore[arg-type]


def spread(key: Array, number: int) -> Array:
    """Independent keys at no cost: Threefry gives neighbouring keys unrelated streams."""
    first, second = random.words(key)
    return random.from_words(first + lax.iota(np.uint32, number), jnp.broadcast_to(second, (number,)))


def beside(key: Array) -> Array:
    """One more key at no cost, independent of this one and of its `spread`. The key must be random, not a seed."""
    first, second = random.words(key)
    return random.from_words(first, second + np.uint32(1))


def fork(key: Array, uniforms: int) -> tuple[Array, Array]:
    """A new key and some uniforms, from one pass of the cipher."""
    word = random.bits(key, 2 + uniforms)
    return random.from_words(word[0], word[1]), random.to_uniform(word[2:])
