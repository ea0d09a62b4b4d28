"""The first arrival of a Poisson process whose rate is max(intercept + slope t, 0), alone and coupled.

No slope may be negative. A process whose rate stays zero arrives at infinity.
"""

import jax.numpy as jnp
from jax import Array

from jaxsamplers.couplings.general import mirror_or_share


def _delay(intercept: Array, slope: Array) -> Array:
    """How long the rate stays zero."""
    return abs(jnp.where(intercept < 0, -intercept / slope, 0.0))


def wait(intercept: Array, slope: Array, uniform: Array) -> Array:
    """The time to the first arrival. It is later with probability `uniform`."""
    area, height = -jnp.log(uniform), jnp.maximum(intercept, 0)
    return _delay(intercept, slope) + 2 * area / (height + jnp.sqrt(height**2 + 2 * slope * area))


def _logdensity(intercept: Array, slope: Array, time: Array) -> Array:
    height = intercept + slope * time
    area = (time - _delay(intercept, slope)) * (jnp.maximum(intercept, 0) + height) / 2
    return jnp.where((time >= 0) & (time < jnp.inf) & (height > 0), jnp.log(height) - area, -jnp.inf)


def wait_both(intercepts: Array, slopes: Array, lead: Array, uniform: Array) -> tuple[Array, Array]:
    """Each process's wait, from four uniforms, and whether they end at one instant.

    The first starts `lead` after the second, and each rate is in the time since its own start. The coupling is
    algorithm 8 of Corenflos, Sutton and Chopin (2023).
    """
    first, second = ((intercepts[index], slopes[index]) for index in range(2))
    highest = 1 - jnp.finfo(uniform.dtype).epsneg  # one minus a tiny uniform rounds to 1

    # An instant is held as the wait from each start, so that neither is rounded by the lead.
    def first_quantile(rank: Array) -> tuple[Array, Array]:
        time = wait(*first, rank)
        return time, time + lead

    def second_quantile(rank: Array) -> tuple[Array, Array]:
        time = wait(*second, jnp.minimum(rank, highest))
        return time - lead, time

    one, other, met, _ = mirror_or_share(
        uniform,
        (first_quantile, second_quantile),
        lambda waits: _logdensity(*second, waits[1]) - _logdensity(*first, waits[0]),
    )
    return jnp.stack([one[0], other[1]]), met
