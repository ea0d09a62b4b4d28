"""Hamiltonian dynamics for a density that is nearly a standard normal: N(z) r(z)^β.

The normal's part of the motion is an exact rotation of (z, p), and only log r gives kicks (Shahbaba et al. 2014). Kicks
of tan(ε / 2), not ε / 2, make a step exact for any shifted normal as well. Where r is nearly constant, one step of a
quarter turn gives an independent draw in any dimension.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")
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


class Step(NamedTuple):
    """A kick, a linear motion of (z, p), and a kick. All is elementwise, so chains may lie side by side."""

    cosine: Any
    sine: Any
    restoring: Any  # the momentum that a unit of z takes away
    kick: Any

    @classmethod
    def split(cls, angle: Any, beta: Any = 1.0) -> "Step":
        """Its force is the gradient of log r."""
        half = jnp.tan(angle / 2)
        sine = 2 * half / (1 + half * half)
        return cls((1 - half * half) / (1 + half * half), sine, sine, beta * half)

    @classmethod
    def leapfrog(cls, size: Any) -> "Step":
        """The limit of an ever wider normal, for chains whose scale is unknown. Its force is the whole gradient."""
        return cls(1.0, size, 0.0, size / 2)

    def take(
        self, point: Array, momentum: Array, force: Array, evaluate: Callable[[Array], tuple[T, Array]]
    ) -> tuple[T, Array]:
        """What `evaluate` gives at the next point beside its force, and the momentum there."""
        momentum = momentum + self.kick * force
        reached, force = evaluate(self.cosine * point + self.sine * momentum)
        return reached, self.cosine * momentum - self.restoring * point + self.kick * force


def _energy(point: Array, log_ratio: Array, momentum: Array, beta: Any) -> Array:
    return jnp.sum(point * point + momentum * momentum) / 2 - beta * log_ratio


def launch(start: IntegratorState, momentum: Array, beta: Any) -> Path:
    energy = _energy(start.point, start.log_ratio, momentum, beta)
    return Path(start.point, start.log_ratio, start.force, momentum, energy, jnp.int32(GOING))


def travel(
    path: Path, evaluate: Callable[[Array], IntegratorState], beta: Any, angle: Array, count: Any
) -> tuple[Path, IntegratorState]:
    """Take `count` steps, of which there must be one, and give the last state too. No lane waits for another."""
    step = Step.split(angle, beta)

    def leap(_: Any, carry: tuple[Path, Any]) -> tuple[Path, Any]:
        path, point = carry[0], carry[0].point
        reached, momentum = step.take(point, path.momentum, path.force, lambda at: (new := evaluate(at), new.force))
        # A trajectory that was lost, or that a kick has flung away, says nothing by what overflows where it lands.
        flung = ~(path.error(beta) < _LOST) | ~(jnp.sum((step.kick * path.force) ** 2) < 2 * _LOST + point.size)
        near = jnp.isfinite(reached.position) & (abs(reached.point) < jnp.maximum(_FAR, abs(point) + 1))
        far = jnp.sum(jnp.where(near, jnp.zeros_like(point), 1)) > 0  # a CPU takes `all` one element at a time
        met = jnp.where(
            jnp.isnan(reached.logdensity), UNDEFINED, jnp.where(reached.logdensity == jnp.inf, INFINITE, OUTSIDE)
        )
        ends = (path.fate == GOING) & (
            ~jnp.isfinite(reached.log_ratio) | (beta * (path.log_ratio - reached.log_ratio) > _CLIFF)
        )
        fate = jnp.where(ends, jnp.where(flung | far, DIVERGED, met), path.fate)
        return Path(*reached[:3], momentum, path.initial_energy, fate), reached[3:]

    blank = jnp.zeros_like(path.point), jnp.zeros_like(path.log_ratio), jnp.zeros_like(path.point)
    path, rest = jax.lax.fori_loop(0, count, leap, (path, blank))
    return path, IntegratorState(*path[:3], *rest)
