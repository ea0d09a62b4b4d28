"""Couplings of the first event times of two Poisson processes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.couplings.arrivals import wait_both
from jaxsamplers.couplings.coupled import Coupled, checked
from jaxsamplers.couplings.general import MAX_TRIES, two_functions

_RESIDUALS = ("independent", "common", "antithetic")
_ROUNDING = 4  # units in the last place by which a rate may pass a line that it equals


def _exponentials(uniform: Array, rate: Any, gap: Array, residuals: str) -> tuple[Array, Array, Array]:
    """The wait from the later of two starts, that from the earlier if they do not meet, and whether they do."""
    apart = -jnp.expm1(-rate * gap)
    rank = {"independent": uniform[2], "common": uniform[1], "antithetic": 1 - uniform[1]}[residuals]
    return -jnp.log1p(-uniform[1]) / rate, -jnp.log1p(-apart * rank) / rate, uniform[0] >= apart


def _next_times(uniform: Array, rate: Any, starts: Array, residuals: str) -> tuple[Array, Array]:
    """Each start plus an exponential time, from three uniforms, and whether the two are the same."""
    late, early, met = _exponentials(uniform, rate, abs(starts[0] - starts[1]), residuals)
    return jnp.where(met | (starts == starts.max()), starts.max() + late, starts.min() + early), met


def exponential_waits(uniform: Array, rate: Any, lead: Array) -> tuple[Array, Array]:
    """The same with antithetic residuals, as the wait from each start. The first starts `lead` after the second."""
    late, early, met = _exponentials(uniform, rate, abs(lead), "antithetic")
    behind = jnp.stack([lead < 0, lead > 0])
    return jnp.where(behind, jnp.where(met, late + abs(lead), early), late), met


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


class _Proposal(NamedTuple):
    times: Array
    together: Array
    levels: Array  # a rate above its level accepts
    ceilings: Array  # and one above its ceiling has broken the bound


class _Search(NamedTuple):
    key: Array
    times: Array
    found: Array
    met: Array
    broken: Array
    tries: Array


def _line(bound: Any) -> tuple[Any, Any]:
    """The intercept and the slope of one process's bound."""
    if not isinstance(bound, tuple | list):
        return checks.positive("each bound", bound), 0.0
    if len(bound) != 2:
        raise TypeError(f"each bound must be a number or (intercept, slope), not {bound!r}")
    intercept, slope = checks.finite("each intercept", bound[0]), checks.finite("each slope", bound[1])
    if not checks.is_traced(slope) and slope < 0:
        raise ValueError(f"the slope of a bound must not be negative, not {slope:g}")
    if not (checks.is_traced(intercept) or checks.is_traced(slope)) and slope == 0 and intercept <= 0:
        raise ValueError("a bound with no slope must have a positive intercept")
    return intercept, slope


def _proposals(bound: Any) -> Callable[[Array, Array], _Proposal]:
    """The coupling Γ of algorithm 7, as a function of a key and the two present times."""
    if not isinstance(bound, tuple | list):
        rate = checks.positive("bound", bound)

        def constant(key: Array, starts: Array) -> _Proposal:
            uniform = random.uniform(key, (4,))
            return _Proposal(*_next_times(uniform, rate, starts, "antithetic"), uniform[3] * rate, rate)

        return constant
    if len(bound) != 2:
        raise TypeError(f"bound must be a number, or a pair with a bound for each process, not {bound!r}")
    intercepts, slopes = jnp.array([_line(each) for each in bound], float_dtype()).T

    def affine(key: Array, starts: Array) -> _Proposal:
        uniform = random.uniform(key, (5,))
        waits, together = wait_both(intercepts + slopes * starts, slopes, starts[0] - starts[1], uniform[:4])
        times = jnp.where(together, (starts + waits)[0], starts + waits)
        heights = jnp.maximum(intercepts + slopes * times, 0)
        rounding = _ROUNDING * jnp.finfo(times.dtype).eps * (abs(intercepts) + abs(slopes * times))
        return _Proposal(times, together, uniform[4] * heights, heights + rounding)

    return affine


def thinning(
    key: Array,
    rates: tuple[Callable[[Array], Any], Callable[[Array], Any]],
    *,
    bound: float | tuple[Any, Any],
    starts: tuple[float, float] = (0.0, 0.0),
    max_tries: int = MAX_TRIES,
) -> Coupled:
    """The first events after `starts` of two Poisson processes (Corenflos et al. 2023, algorithm 7).

    `rates` are two functions of the time. Their bounds are checked at every proposal, and one uniform accepts
    or rejects both proposals. `bound` is either of:

    - a number, above both rates. The proposals are coupled maximally, as in `shifted_exponentials`.
    - a pair, with a bound for each process: a number, or (a, b) with b ≥ 0 for max(a + b t, 0) at time t. The
      proposals are coupled as in `modified_antithetic`, which is the paper's choice.

    >>> rates = lambda t: t, lambda t: jnp.sqrt(t)
    >>> bool(thinning(jax.random.key(0), rates, bound=((0.0, 1.0), (0.5, 0.5))).valid)
    True
    """
    rates, proposals = two_functions("rates", rates), _proposals(bound)
    max_tries = checks.count("max_tries", max_tries)

    def propose(search: _Search) -> _Search:
        key, uniform_key = random.split(search.key)
        times, together, levels, ceilings = proposals(uniform_key, search.times)
        heights = jnp.array([rates[0](times[0]), rates[1](times[1])], float_dtype())
        accepted = ~search.found & (levels < heights)
        broken = jnp.any(~search.found & ~(heights <= ceilings))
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
