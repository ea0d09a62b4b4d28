"""Random numbers for inner loops.

On a CPU, JAX's Threefry is a rolled loop that does not fuse, and for a cheap target it costs more than
the target. These functions take ordinary JAX keys and unroll the same cipher. Use a key once, as in
`jax.random`, and prefer one call of `noise` a step to several smaller calls.

A uniform takes two 32-bit words in either precision. A normal takes one, and is computed in float32 and then
cast, so its law is within about 1e-7 of the Gaussian, which no feasible number of draws can see.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base.trees import float_dtype

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_SMALL = 2**15  # steps of a uniform, under which one step is more than 3e-5 of it


def threefry(key0: Any, key1: Any, counter0: Any, counter1: Any) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), elementwise on uint32."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    left, right = jnp.broadcast_arrays(counter0 + key0, counter1 + key1)
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left = lax.add(left, right)
            high, low = (
                lax.shift_left(right, np.uint32(turn)),
                lax.shift_right_logical(right, np.uint32(32 - turn)),
            )
            right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def words(key: Array) -> Array:
    """The two 32-bit words of a key. A key of another generator is hashed to two."""
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def from_words(first: Array, second: Array) -> Array:
    """The Threefry key with these words."""
    return jax.random.wrap_key_data(jnp.stack([first, second], axis=-1), impl="threefry2x32")


@jax.jit(static_argnums=1)
def _blocks(key: Array, size: int) -> tuple[Array, Array]:
    data = words(key)
    return threefry(data[0], data[1], np.uint32(0), lax.iota(np.uint32, size))


def bits(key: Array, size: int) -> Array:
    """`size` random words, equal to `jax.random.bits(key, (size,))` for a Threefry key."""
    left, right = _blocks(key, size)
    # Without the barrier XLA repeats the cipher inside every consumer.
    return lax.optimization_barrier(left ^ right)


def split(key: Array, number: int = 2) -> Array:
    """Independent keys, equal to `jax.random.split(key, number)` for a Threefry key."""
    return from_words(*lax.optimization_barrier(_blocks(key, number)))


def spare(key: Array) -> Array:
    """A key independent of all that these functions draw from `key`. Unlike a split, it costs nothing if unused."""
    data = words(key)
    return from_words(*lax.optimization_barrier(threefry(data[0], data[1], np.uint32(1), np.uint32(0))))


def to_uniform(word: Array, dtype: Any = None, extra: Array | None = None) -> Array:
    """Map random words to uniforms strictly inside (0, 1).

    Independent `extra` words give a small uniform 31 bits more, so that `uniform < chance` is right for a rare event.
    """
    dtype = np.dtype(dtype or float_dtype())
    kept = 23 if dtype == np.float32 else 31
    whole, fraction = (word >> np.uint32(32 - kept)).astype(np.int32), dtype.type(0.5)
    if extra is not None:
        finer = ((extra >> np.uint32(1)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-31
        fraction = jnp.where(whole < _SMALL, finer, fraction)
    return (whole.astype(dtype) + fraction) * 2.0**-kept


def to_normal(word: Array) -> Array:
    """Map random words to standard normals."""
    value = math.sqrt(2) * lax.erf_inv(2 * to_uniform(word, np.float32) - 1)
    return lax.optimization_barrier(value).astype(float_dtype())


def noise(key: Array, normals: int, uniforms: int) -> tuple[Array, Array]:
    """A vector of standard normals and an independent one of uniforms, from one pass of the cipher."""
    word = bits(key, normals + 2 * uniforms)
    return to_normal(word[:normals]), to_uniform(word[normals:][:uniforms], extra=word[normals + uniforms :])


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Uniforms strictly inside (0, 1)."""
    return noise(key, 0, math.prod(shape))[1].reshape(shape)


def normal(key: Array, shape: tuple[int, ...] = ()) -> Array:
    """Standard normals."""
    return to_normal(bits(key, math.prod(shape))).reshape(shape)


def generator(key: Array) -> np.random.Generator:
    """A NumPy generator seeded by a key, for work on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def host_key(rng: np.random.Generator) -> Array:
    """A fresh key from a NumPy generator. It compiles nothing."""
    data = jax.device_put(rng.integers(2**32, size=2, dtype=np.uint32))
    return jax.random.wrap_key_data(data, impl="threefry2x32")
