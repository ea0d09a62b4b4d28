"""Hamiltonian dynamics for a density that is nearly a standard normal: N(z) r(z)^β.

The normal's part of the motion is an exact rotation of (z, p), and only log r gives kicks (Shahbaba et al. 2014). Kicks
of tan(ε / 2), not ε / 2, make a step exact for any shifted normal as well. Where r is nearly constant, one step of a
quarter turn gives an independent draw in any dimension.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: The fates of a trajectory. The last three have met a log-density of -inf, NaN and +inf.
GOING, DIVERGED, OUTSIDE, UNDEFINED, INFINITE = np.arange(5, dtype=np.int32)
_LOST = 15.0  # an energy error that a trajectory seldom comes back from
#: A fall in the annealed log-density that is taken for -inf, as where -1e30 is written for it. No chain is down there.
_CLIFF = 1e5
_FAR = 5.0  # standard deviations. Only a kick takes a step out past this, and past where it began.


class IntegratorState(NamedTuple):
    """A point that has been evaluated."""

    point: Array
    log_ratio: Array  # log r
    force: Array  # its gradient
    position: Array  # the user's, flattened
    logdensity: Array  # these two as the user's function gives them, NaN and all
    gradient: Array


class Path(NamedTuple):
    """A trajectory under way."""

    point: Array
    log_ratio: Array
    force: Array
    momentum: Array
    initial_energy: Array
    fate: Array  # What a trajectory runs into once it has ended says nothing of the target.

    @property
    def outside(self) -> Array:
        return self.fate >= OUTSIDE

    def error(self, beta: Any) -> Array:
        """In the energy."""
        return _energy(self.point, self.log_ratio, self.momentum, beta) - self.initial_energy


def _energy(point: Array, log_ratio: Array, momentum: Array, beta: Any) -> Array:
    return jnp.sum(point * point + momentum * momentum) / 2 - beta * log_ratio


def launch(spot: IntegratorState, momentum: Array, beta: Any) -> Path:
    energy = _energy(spot.point, spot.log_ratio, momentum, beta)
    return Path(spot.point, spot.log_ratio, spot.force, momentum, energy, jnp.int32(GOING))


def travel(
    path: Path, evaluate: Callable[[Array], IntegratorState], beta: Any, angle: Array, count: Any
) -> tuple[Path, IntegratorState]:
    """Take `count` steps, of which there must be one, and give the last state too. No lane waits for another."""
    half = jnp.tan(angle / 2)
    cosine, sine, kick = (1 - half * half) / (1 + half * half), 2 * half / (1 + half * half), beta * half

    def leap(_: Any, carry: tuple[Path, Any]) -> tuple[Path, Any]:
        path = carry[0]
        point, momentum = path.point, path.momentum + kick * path.force
        spot = evaluate(cosine * point + sine * momentum)
        # A trajectory that was lost, or that a kick has flung away, says nothing by what overflows where it lands.
        flung = ~(path.error(beta) < _LOST) | ~(jnp.sum((kick * path.force) ** 2) < 2 * _LOST + point.size)
        near = jnp.isfinite(spot.position) & (abs(spot.point) < jnp.maximum(_FAR, abs(point) + 1))
        far = jnp.sum(jnp.where(near, jnp.zeros_like(point), 1)) > 0  # a CPU takes `all` one element at a time
        met = jnp.where(jnp.isnan(spot.logdensity), UNDEFINED, jnp.where(spot.logdensity == jnp.inf, INFINITE, OUTSIDE))
        ends = (path.fate == GOING) & (
            ~jnp.isfinite(spot.log_ratio) | (beta * (path.log_ratio - spot.log_ratio) > _CLIFF)
        )
        fate = jnp.where(ends, jnp.where(flung | far, DIVERGED, met), path.fate)
        momentum = cosine * momentum - sine * point + kick * spot.force
        return Path(*spot[:3], momentum, path.initial_energy, fate), spot[3:]

    blank = jnp.zeros_like(path.point), jnp.zeros_like(path.log_ratio), jnp.zeros_like(path.point)
    path, rest = jax.lax.fori_loop(0, count, leap, (path, blank))
    return path, IntegratorState(*path[:3], *rest)
