"""The bouncy particle, Boomerang, coordinate and Zig-Zag processes, in whitened coordinates.

A process follows a flow, bounces at the rate Σ max(slope, 0), where the slopes add up to the rate of change
of the energy U = -log p, and is refreshed at a constant rate.
"""

import abc
import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.trees import PyTree, as_float, pytree_dataclass
from jaxsamplers.couplings.discrete import pick
from jaxsamplers.kernels.kernel import as_scale
from jaxsamplers.pdmp import flows
from jaxsamplers.pdmp.bounds import Bound, as_bound
from jaxsamplers.targets.target import Evaluation


@pytree_dataclass
class Process(abc.ABC):
    """Build one with the functions of this package. It has no target until a sampler gives it one."""

    refresh_rate: Any
    bound: Bound
    scale: Any  # these two are read once, to make the frame
    centre: PyTree

    name: ClassVar[str]
    longest_segment: ClassVar[float] = math.inf
    flow = staticmethod(flows.line)
    rule = staticmethod(flows.line_rule)

    @abc.abstractmethod
    def first_velocity(self, normal: Array, uniform: Array) -> Array:
        """A velocity from one normal a coordinate and two uniforms."""

    @abc.abstractmethod
    def next_velocity(self, velocity: Array, gradient: Array, bounced: Array, normal: Array, uniform: Array) -> Array:
        """The velocity after a bounce, or else after a refreshment."""

    def energy(self, point: Array, evaluation: Evaluation) -> tuple[Array, Array]:
        """U and its gradient."""
        return -evaluation.logdensity, -evaluation.gradient

    def slopes(self, gradient: Array, velocity: Array) -> Array:
        return jnp.sum(gradient * velocity)

    def refreshment(self, velocity: Array) -> Any:
        """The rate of refreshment."""
        return self.refresh_rate

    def speed(self, point: Array, velocity: Array) -> Array:
        """The greatest speed before the next event."""
        return jnp.sqrt(jnp.sum(velocity**2))

    def steepest(self, hessian: Array, norm: Array, point: Array, velocity: Array, gradient: Array) -> Array:
        """How fast the rate can grow before the next event, if ±∇²U never exceeds `hessian`, of this norm."""
        return norm * jnp.sum(velocity**2) if hessian.ndim == 0 else jnp.sum(velocity[:, None] * hessian * velocity)


@pytree_dataclass
class BouncyParticle(Process):
    name = "bps"

    def first_velocity(self, normal: Array, uniform: Array) -> Array:
        return normal

    def next_velocity(self, velocity: Array, gradient: Array, bounced: Array, normal: Array, uniform: Array) -> Array:
        factor = 2 * jnp.sum(gradient * velocity) / jnp.where(bounced, jnp.sum(gradient**2), 1.0)
        return jnp.where(bounced, velocity - factor * gradient, normal)

    def aim(self, gap: Array, time: Array) -> Array:
        """What to add to a velocity to close a gap in position after this time."""
        return gap / time


@pytree_dataclass
class Boomerang(BouncyParticle):
    """The reference law is N(0, I), and U is taken against it."""

    name = "boomerang"
    longest_segment = flows.LONGEST_ARC
    flow = staticmethod(flows.arc)
    rule = staticmethod(flows.arc_rule)

    def energy(self, point: Array, evaluation: Evaluation) -> tuple[Array, Array]:
        return -evaluation.logdensity - jnp.sum(point**2) / 2, -evaluation.gradient - point

    def speed(self, point: Array, velocity: Array) -> Array:
        return jnp.sqrt(jnp.sum(point**2 + velocity**2))

    def steepest(self, hessian: Array, norm: Array, point: Array, velocity: Array, gradient: Array) -> Array:
        radius, curvature = self.speed(point, velocity), norm + 1
        at_centre = jnp.sqrt(jnp.sum(gradient**2)) + curvature * jnp.sqrt(jnp.sum(point**2))
        return radius * (curvature * radius + at_centre)

    def aim(self, gap: Array, time: Array) -> Array:
        return gap / jnp.tan(time)


@pytree_dataclass
class Coordinate(Process):
    """A velocity is plus or minus an axis, or zero, which is axis number d, in the on-and-off form."""

    off_rate: Any  # of events while at rest; 0 never rests

    name = "coordinate"

    def axis_weights(self, gradient: Array) -> Array:
        return jnp.append(abs(gradient) + 2 * self.refresh_rate, self.refresh_rate * (self.off_rate > 0))

    def along(self, axis: Array, gradient: Array, uniform: Array) -> Array:
        """A velocity on this axis, with the sign drawn in proportion to the rate of the opposite one."""
        forward = uniform * (abs(gradient) + 2 * self.refresh_rate) < jnp.maximum(-gradient, 0) + self.refresh_rate
        sign = 2 * forward.astype(gradient.dtype) - 1
        return jnp.where(jnp.arange(len(gradient), dtype=np.int32) == axis, sign, 0.0)

    def first_velocity(self, normal: Array, uniform: Array) -> Array:
        return self.next_velocity(normal, jnp.zeros_like(normal), jnp.bool_(False), normal, uniform)

    def next_velocity(self, velocity: Array, gradient: Array, bounced: Array, normal: Array, uniform: Array) -> Array:
        return self.along(pick(self.axis_weights(gradient), uniform[0]), gradient, uniform[1])

    def refreshment(self, velocity: Array) -> Any:
        return jnp.where(jnp.any(velocity != 0), self.refresh_rate, self.off_rate)


@pytree_dataclass
class ZigZag(Process):
    name = "zigzag"

    def first_velocity(self, normal: Array, uniform: Array) -> Array:
        return 2 * (normal > 0).astype(normal.dtype) - 1

    def next_velocity(self, velocity: Array, gradient: Array, bounced: Array, normal: Array, uniform: Array) -> Array:
        axis = pick(jnp.maximum(gradient * velocity, 0), uniform[0])
        return jnp.where(jnp.arange(len(velocity), dtype=np.int32) == axis, -velocity, velocity)

    def slopes(self, gradient: Array, velocity: Array) -> Array:
        return gradient * velocity

    def steepest(self, hessian: Array, norm: Array, point: Array, velocity: Array, gradient: Array) -> Array:
        return norm * len(velocity)


def _rate(value: Any, name: str = "refresh_rate") -> Any:
    return as_float(checks.positive(name, value))


def bouncy_particle(refresh_rate: float = 1.0, *, bound: Bound | None = None, scale: Any = None) -> Process:
    """The bouncy particle sampler: straight lines, with reflections off the level sets of the density.

    Args:
        refresh_rate: how often the velocity is drawn afresh. Coupled pairs meet soonest near √d.
        bound: on the rate of bounces. By default, `local_bound()`.
        scale: S, a vector of standard deviations or a square root of a covariance, over the flattened
            position. Velocities are N(0, S Sᵀ), and S should be near the target's own.
    """
    return BouncyParticle(_rate(refresh_rate), as_bound(bound), as_scale(scale), None)


def boomerang(
    refresh_rate: float = 1.0, *, bound: Bound | None = None, scale: Any = None, centre: PyTree = None
) -> Process:
    """The Boomerang sampler: ellipses that keep N(centre, S Sᵀ) invariant, with bounces for the rest of the target.

    The log-density is the whole target's, as for every other method. `centre` is a position, by default zero,
    and the other arguments are those of `bouncy_particle`.
    """
    return Boomerang(_rate(refresh_rate), as_bound(bound), as_scale(scale), centre)


def coordinate(refresh_rate: float = 1.0, *, bound: Bound | None = None, scale: Any = None) -> Process:
    """The coordinate sampler, which moves along one column of `scale` at a time. See `bouncy_particle`."""
    return Coordinate(_rate(refresh_rate), as_bound(bound), as_scale(scale), None, as_float(0.0))


def on_off_coordinate(
    refresh_rate: float = 1.0, *, bound: Bound | None = None, scale: Any = None, off_rate: float | None = None
) -> Process:
    """The coordinate sampler with rests, which can be coupled (Corenflos, Sutton and Chopin 2023, section 4.3).

    A rest ends at `off_rate`, by default `refresh_rate` as in the paper. Every value keeps the target invariant.
    A pair brings its clocks together while at rest, so it meets sooner with about `refresh_rate` / d.
    """
    rate = _rate(refresh_rate)
    off_rate = rate if off_rate is None else _rate(off_rate, "off_rate")
    return Coordinate(rate, as_bound(bound), as_scale(scale), None, off_rate)


def zigzag(*, bound: Bound | None = None, scale: Any = None) -> Process:
    """The Zig-Zag sampler, which reverses one coordinate of its velocity at a time. It has no coupling."""
    return ZigZag(as_float(0.0), as_bound(bound), as_scale(scale), None)
