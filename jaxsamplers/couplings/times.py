"""Couplings of the first event times of two Poisson processes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.couplings.coupled import Coupled, checked
from jaxsamplers.couplings.general import MAX_TRIES, two_functions

_RESIDUALS = ("independent", "common", "antithetic")


def _next_times(uniform: Array, rate: Any, starts: Array, residuals: str) -> tuple[Array, Array]:
    """Each start plus an exponential time, from three uniforms, and whether the two are the same."""
    apart = -jnp.expm1(-rate * abs(starts[0] - starts[1]))
    met = uniform[0] >= apart
    rank = {"independent": uniform[2], "common": uniform[1], "antithetic": 1 - uniform[1]}[residuals]
    late = starts.max() - jnp.log1p(-uniform[1]) / rate
    early = starts.min() - jnp.log1p(-apart * rank) / rate
    return jnp.where(met | (starts == starts.max()), late, early), met


def _starts(first: Any, second: Any) -> Array:
    return jnp.array([checks.finite("each start", first), checks.finite("each start", second)], float_dtype())


def shifted_exponentials(
    key: Array, first_start: float, second_start: float, *, rate: float, residuals: str = "antithetic"
) -> Coupled:
    """A maximal coupling of two starts plus exponential times (Corenflos et al. 2023, appendix C.1).

    They meet with probability exp(-rate × the gap between the starts). `residuals` says how they depend on
    each other when they do not: "independent", "common" or "antithetic".
    """
    if residuals not in _RESIDUALS:
        raise ValueError(f"residuals must be one of {', '.join(_RESIDUALS)}, not {residuals!r}")
    uniform = random.uniform(checks.key(key), (3,))
    times, met = _next_times(uniform, checks.positive("rate", rate), _starts(first_start, second_start), residuals)
    return Coupled(times[0], times[1], met)


class _Search(NamedTuple):
    key: Array
    times: Array
    found: Array
    met: Array
    broken: Array
    tries: Array


def thinning(
    key: Array,
    rates: tuple[Callable[[Array], Any], Callable[[Array], Any]],
    *,
    bound: float,
    starts: tuple[float, float] = (0.0, 0.0),
    max_tries: int = MAX_TRIES,
) -> Coupled:
    """The first events after `starts` of two Poisson processes (Corenflos et al. 2023, algorithm 7).

    `rates` are two functions of the time, both at most `bound`, which is checked at every proposal. The
    proposals are coupled as in `shifted_exponentials`, and one uniform accepts or rejects both.
    """
    rates, bound = two_functions("rates", rates), checks.positive("bound", bound)
    max_tries = checks.count("max_tries", max_tries)

    def propose(search: _Search) -> _Search:
        key, uniform_key = random.split(search.key)
        uniform = random.uniform(uniform_key, (4,))
        times, together = _next_times(uniform, bound, search.times, "antithetic")
        heights = jnp.array([rates[0](times[0]), rates[1](times[1])], float_dtype())
        accepted = ~search.found & (uniform[3] * bound < heights)
        broken = jnp.any(~search.found & ~(heights <= bound))
        times = jnp.where(search.found, search.times, times)
        return _Search(key, times, search.found | accepted, together & accepted.all(), broken, search.tries + 1)

    no = jnp.bool_(False)
    search = jax.lax.while_loop(
        lambda search: ~search.found.all() & ~search.broken & (search.tries < max_tries),
        propose,
        _Search(random.split(checks.key(key))[0], _starts(*starts), jnp.zeros(2, bool), no, no, jnp.int32(0)),
    )
    message = (
        f"A rate was NaN or above the bound, or no event came in {max_tries:,} proposals. Raise the bound if it "
        "is too low, and otherwise check that each rate has an infinite integral."
    )
    return checked(search.times[0], search.times[1], search.met, search.found.all() & ~search.broken, message)
