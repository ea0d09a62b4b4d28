"""Couplings of any two laws with densities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import Layout, PyTree, select
from jaxsamplers.couplings.coupled import Coupled, checked

MAX_TRIES = 10_000_000


def thorisson(key: Array, first: Any, second: Any, *, max_tries: int = MAX_TRIES) -> Coupled:
    """A maximal coupling by rejection (Corenflos, Sutton and Chopin 2023, algorithm 1).

    The laws come from `jaxsamplers.distributions`. Draws that do not meet are independent. It takes two
    draws on average, and reaches `max_tries` with probability below 1 / max_tries.
    """
    for law in (first, second):
        if not (callable(getattr(law, "sample", None)) and callable(getattr(law, "logdensity", None))):
            raise TypeError(f"each law must come from jaxsamplers.distributions, not be {type(law).__name__}")
    return by_rejection(
        key, first.sample, second.sample, lambda x: second.logdensity(x) - first.logdensity(x), max_tries
    )


def by_rejection(
    key: Array,
    sample_first: Callable[[Array], PyTree],
    sample_second: Callable[[Array], PyTree],
    log_ratio: Callable[[PyTree], Array],
    max_tries: int,
) -> Coupled:
    """Thorisson's coupling, given the log of the second density over the first."""
    max_tries = checks.count("max_tries", max_tries)
    draw_key, uniform_key, loop_key = random.split(checks.key(key), 3)
    first = sample_first(draw_key)
    if Layout.of(first) != Layout.of(jax.eval_shape(sample_second, draw_key)):
        raise ValueError("the two laws must be on positions of the same shape")
    met = jnp.log(random.uniform(uniform_key)) < log_ratio(first)

    def attempt(carry: tuple[Array, PyTree, Array, Array]) -> tuple[Array, PyTree, Array, Array]:
        key, draw_key, uniform_key = random.split(carry[0], 3)
        second = sample_second(draw_key)
        return key, second, jnp.log(random.uniform(uniform_key)) > -log_ratio(second), carry[3] + 1

    _, second, found, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < max_tries), attempt, (loop_key, first, met, jnp.int32(0))
    )
    message = (
        f"The coupling found no second draw in {max_tries:,} tries. Check that both densities are normalised, "
        "or raise max_tries."
    )
    return checked(first, second, met, found, message)


def modified_antithetic(
    key: Array,
    quantiles: tuple[Callable[[Array], Array], Callable[[Array], Array]],
    logdensities: tuple[Callable[[Array], Array], Callable[[Array], Array]],
) -> Coupled:
    """An antithetic coupling of two scalar laws that can also meet (Corenflos et al. 2023, algorithm 8).

    Each argument is a pair of functions, one for each law. There is no loop, but the coupling is not
    maximal: if the laws overlap by α, the draws meet with probability α² at most.
    """
    quantiles = two_functions("quantiles", quantiles)
    logdensity, other_logdensity = two_functions("logdensities", logdensities)
    uniform = random.uniform(checks.key(key), (4,))
    return mirror_or_share(uniform, quantiles, lambda value: other_logdensity(value) - logdensity(value))


def mirror_or_share(
    uniform: Array,
    quantiles: tuple[Callable[[Array], PyTree], Callable[[Array], PyTree]],
    log_ratio: Callable[[PyTree], Array],
) -> Coupled:
    """The modified antithetic coupling, from four uniforms. A draw whose `log_ratio` is NaN is never shared."""
    rank, common_rank, *levels = uniform
    first, second, common = quantiles[0](rank), quantiles[1](1 - rank), quantiles[0](common_rank)
    overlaps = jnp.log(levels[0]) < log_ratio(common)
    swap_first = overlaps & (jnp.log(levels[1]) < log_ratio(first))
    swap_second = overlaps & (jnp.log(levels[1]) < -log_ratio(second))
    return Coupled(select(swap_first, common, first), select(swap_second, common, second), swap_first & swap_second)


def two_functions(name: str, value: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be a pair of functions, not {value!r}")
    return checks.function(f"each of {name}", value[0]), checks.function(f"each of {name}", value[1])
