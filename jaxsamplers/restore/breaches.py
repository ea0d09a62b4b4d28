"""Warnings for the assumptions of Restore that a run saw fail."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base.errors import Doubt, code_of
from jaxsamplers.base.trees import float_dtype

_BALANCE_ERRORS = 6.0


def rounding(logdensity: Any) -> Array:
    """The relative error of a ratio of densities of about this size. A bound missed by less is not broken."""
    return 8 * jnp.finfo(float_dtype()).eps * (8 + abs(logdensity))


def often(counters: Mapping[str, float], name: str) -> str:
    """How often a counter fired, among the rates that the run used."""
    return f"in {counters[name]:,.0f} of {counters['rates']:,.0f} evaluations"


def negative(counters: Mapping[str, float], maxima: Mapping[str, float], constant: str) -> tuple[str, ...]:
    """`maxima["shortfall"]` is the factor by which the argument named `constant` fell short."""
    if not counters["negative_rates"]:
        return ()
    shortfall = maxima["shortfall"]
    advice = "Widen the law: it has no mass where the partial rate is negative"
    if math.isfinite(shortfall):
        advice = f"Raise {constant} by more than {math.log(max(shortfall, 1)):.2g}, or widen the law"
    return (
        Doubt(
            "broken-assumption",
            f"The regeneration rate was negative {often(counters, 'negative_rates')} and was taken as zero, so the "
            f"answer is approximate. {advice}.",
        ),
    )


def truncated(
    counters: Mapping[str, float], name: str, largest: float, bound: str, rate: str = "regeneration"
) -> tuple[str, ...]:
    """The counter `name` holds the rates that were above the argument named `bound`."""
    if not counters[name]:
        return ()
    return (
        Doubt(
            "broken-assumption",
            f"The {rate} rate was truncated {often(counters, name)}, so the answer is approximate. "
            f"Raise {bound}: the largest rate seen was {largest:.3g}.",
        ),
    )


def undefined(counters: Mapping[str, float]) -> tuple[str, ...]:
    if not counters["undefined_rates"]:
        return ()
    return (
        Doubt(
            "broken-assumption",
            f"The diffusion reached a point of zero density or NaN derivatives {often(counters, 'undefined_rates')} "
            "and was regenerated there, so the answer is approximate, and far off if the density drops abruptly to "
            "zero. Use unconstrained parameters, or jump Restore.",
        ),
    )


def for_user(found: tuple[str, ...], tuned: bool) -> tuple[str, ...]:
    """Someone who called `estimate` has no builder's argument to raise, so tell them what they can do."""
    advice = ' Through estimate, which chose these levels, reparameterise the target or use method="restore".'
    return tuple(Doubt(code_of(message), message + advice) for message in found) if tuned else found


def balance_counters(integral: Array, done: Any) -> dict[str, Array]:
    """Report a replicate's integral of the partial rate, as it ends."""
    ended = jnp.where(done, integral, 0.0)
    return {"balance": ended, "balance_squared": ended * ended, "balanced": done}


def unbalanced(counters: Mapping[str, float], least: float, advice: str) -> tuple[str, ...]:
    """The partial rate has mean zero under the target, so a run in which it has not is sampling something else.

    A total under `least` is too small to matter, however clearly it differs from zero.
    """
    count, total = counters["balanced"], counters["balance"]
    if count < 30 or not abs(total) > least:
        return ()
    error = math.sqrt(max(counters["balance_squared"] - total**2 / count, 0.0))
    if abs(total) <= _BALANCE_ERRORS * error:
        return ()
    return (
        Doubt(
            "broken-assumption",
            f"The partial rate should average zero, but its integral over the run is {total:,.0f} +/- {error:,.0f}, "
            f"so the process does not have the target as its law. {advice}",
        ),
    )
