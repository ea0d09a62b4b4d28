"""The log of a product of slopes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: Factors within e^±40 can be multiplied this many at a time in float64.
_GROUP = 16


@jax.custom_jvp
def log_product(factors: Array) -> Array:
    """Σ log, over a vector. A CPU takes logs in float64 one at a time, so there it takes few."""
    if factors.dtype != np.float64:
        return jnp.log(factors).sum()
    rounds = min(len(factors) - 1, _GROUP - 1).bit_length()
    factors = jnp.concatenate([factors, jnp.ones(-len(factors) % 2**rounds, factors.dtype)])
    for _ in range(rounds):
        factors = factors[: len(factors) // 2] * factors[len(factors) // 2 :]
    return jnp.log(factors).sum()


@log_product.defjvp
def _log_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_product(*primals), jnp.sum(tangents[0] / primals[0])
