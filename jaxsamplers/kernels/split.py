"""Hamiltonian dynamics for a density that is nearly a standard normal: N(z) r(z)^β.

The normal's part of the motion is an exact rotation of (z, p), and only log r gives kicks (Shahbaba et al. 2014). Kicks
of tan(ε / 2), not ε / 2, make a step exact for any shifted normal as well. Where r is nearly constant, one step of a
quarter turn gives an independent draw in any dimension.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_LOST = 15.0  # an energy error that a trajectory seldom comes back from
_FAR = 5.0  # standard deviations. Only a kick takes a step out past this, and past where it began.


class Spot(NamedTuple):
    """A point that has been evaluated."""

    point: Array
    log_ratio: Array  # log r
    force: Array  # its gradient
    position: Array  # the user's, flattened
    logdensity: Array  # these two as the user's function gives them, NaN and all
    gradient: Array


class Path(NamedTuple):
    """A trajectory under way."""

    spot: Spot
    momentum: Array
    initial_energy: Array
    # At most one of these is set. What a trajectory runs into once it has ended says nothing of the target.
    diverged: Array
    outside: Array  # it has met a log-density that is not finite
    undefined: Array  # and that was NaN
    infinite: Array  # or +inf


def energy(spot: Spot, momentum: Array, power: Any) -> Array:
    return (jnp.sum(spot.point * spot.point) + jnp.sum(momentum * momentum)) / 2 - power * spot.log_ratio


def launch(spot: Spot, momentum: Array, power: Any) -> Path:
    no = jnp.bool_(False)
    return Path(spot, momentum, energy(spot, momentum, power), no, no, no, no)


def travel(path: Path, evaluate: Callable[[Array], Spot], power: Any, angle: Array, count: Any) -> Path:
    """Take `count` steps. Every lane takes as many, so none waits for another."""
    half = jnp.tan(angle / 2)
    cosine, sine, kick = (1 - half * half) / (1 + half * half), 2 * half / (1 + half * half), power * half

    def leap(_: Any, path: Path) -> Path:
        point, momentum = path.spot.point, path.momentum + kick * path.spot.force
        spot = evaluate(cosine * point + sine * momentum)
        going = ~path.diverged & ~path.outside
        # A trajectory that was lost, or that a kick has flung away, says nothing by what overflows where it lands.
        error = energy(path.spot, path.momentum, power) - path.initial_energy
        flung = ~(error < _LOST) | ~(jnp.sum((kick * path.spot.force) ** 2) < 2 * _LOST + point.size)
        near = jnp.isfinite(spot.position) & (abs(spot.point) < jnp.maximum(_FAR, abs(point) + 1))
        far = jnp.sum(jnp.where(near, jnp.zeros_like(point), 1)) > 0  # a CPU takes `all` one element at a time
        outside = going & ~jnp.isfinite(spot.log_ratio) & ~flung & ~far
        return Path(
            spot,
            cosine * momentum - sine * point + kick * spot.force,
            path.initial_energy,
            path.diverged | (going & ~outside & ~jnp.isfinite(spot.log_ratio)),
            path.outside | outside,
            path.undefined | (outside & jnp.isnan(spot.logdensity)),
            path.infinite | (outside & (spot.logdensity == jnp.inf)),
        )

    return jax.lax.fori_loop(0, count, leap, path)
