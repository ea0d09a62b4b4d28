"""Upper bounds on the rate of bounces along the path ahead, for thinning.

A bound depends on the particle's own path since its last event, and on nothing else. So the two processes of
a pair have one law even where a bound is broken.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, linear
from jaxsamplers.base.tracing import trace_function
from jaxsamplers.base.trees import Layout, as_float, pytree_dataclass, select, static
from jaxsamplers.pdmp.frame import Frame

_ROUNDING = 1e-3  # a tight bound is raised by this share, so that rounding cannot break it
_SHORTEST = 1e-4  # of a horizon, as a share of the longest
_ROUGH = 0.15  # in energy: how far the trapezium rule may miss over a horizon
_WASTEFUL = 4.0  # proposals over a horizon that are expected to be rejected


class Dynamics(Protocol):
    """What a bound asks of a process, which says what each means."""

    def slopes(self, gradient: Array, velocity: Array) -> Array: ...

    def speed(self, point: Array, velocity: Array) -> Array: ...

    def steepest(self, hessian: Array, norm: Array, point: Array, velocity: Array, gradient: Array) -> Array: ...


class Envelope(NamedTuple):
    """The rate is at most max(intercept + slope t, 0) until t = reach."""

    intercept: Array
    slope: Array
    reach: Array
    energy: Array  # these two are at the end of the reach
    slopes: Array
    shrink: Array  # the share of the longest horizon to try next


class Reading(NamedTuple):
    """The target at `horizon` along the path, which is 0 unless a local bound is looking ahead."""

    horizon: Array
    energy: Array
    gradient: Array
    slopes: Array


class Renewal(NamedTuple):
    envelope: Envelope
    wall: Any = False  # the support ends here
    broken: Any = False  # the energy jumps here, so no rate describes it


class Bound(abc.ABC):
    """Build one with the functions of this package."""

    advice = "Raise the bound, or leave it out to use a local one."

    def bind(self, frame: Frame) -> "Bound":
        """The bound, checked against a target and put in its whitened coordinates."""
        return self

    def horizon(self, process: Dynamics, point: Array, velocity: Array, envelope: Envelope) -> Array | None:
        """How far ahead to look once an envelope has run out, or None if one never does."""
        return None

    @abc.abstractmethod
    def renew(
        self, process: Dynamics, frame: Frame, state: tuple[Array, Array], old: Envelope, reading: Reading, new: Array
    ) -> Renewal:
        """The envelope at a (point, velocity) after an evaluation. `new` says that the velocity has just been set."""


@pytree_dataclass
class Local(Bound):
    length: Any
    margin: Any

    advice = (
        "Give local_bound a shorter length or a larger margin, or give the process the target's scale. If the "
        "density has a jump, use a method with an accept step, such as coupled-hmc."
    )

    def horizon(self, process: Dynamics, point: Array, velocity: Array, envelope: Envelope) -> Array:
        return envelope.shrink * self.length / jnp.maximum(process.speed(point, velocity), 1.0)

    def renew(
        self, process: Dynamics, frame: Frame, state: tuple[Array, Array], old: Envelope, reading: Reading, new: Array
    ) -> Renewal:
        looked = reading.horizon > 0
        horizon, zero = jnp.where(looked, reading.horizon, 1.0), jnp.zeros_like(old.reach)
        # The trapezium rule misses the rise in energy by the area of the rate's bulge over its chord.
        miss = abs(reading.energy - old.energy - horizon * jnp.sum(old.slopes + reading.slopes) / 2)
        swing = horizon * jnp.sum(abs(reading.slopes - old.slopes))
        slack = self.margin * (0.1 + 0.1 * swing + 4 * miss) / horizon
        height = jnp.sum(jnp.maximum(jnp.maximum(old.slopes, reading.slopes), 0)) + slack
        inside, shortest = jnp.isfinite(height), old.shrink <= _SHORTEST
        smooth = miss < _ROUGH + 1e-6 * abs(old.energy)
        usable = inside & (shortest | (smooth & (swing / 2 < _WASTEFUL)))
        wall = looked & shortest & ~inside
        ahead = Envelope(height, zero, horizon, reading.energy, reading.slopes, jnp.minimum(2 * old.shrink, 1))
        retry = old._replace(slopes=jnp.where(wall, -old.slopes, old.slopes), shrink=jnp.where(wall, 1, old.shrink / 4))
        reach = jnp.where(process.speed(*state) > 0, zero, jnp.inf)
        here = Envelope(zero, zero, reach, reading.energy, process.slopes(reading.gradient, state[1]), zero + 1)
        envelope = select(new, here, select(looked, select(usable, ahead, retry), old))
        return Renewal(envelope, wall, looked & usable & ~smooth)


class _Given(Bound):
    """A bound that holds all the way to the next event, worked out afresh at each evaluation."""

    @abc.abstractmethod
    def _line(self, process: Dynamics, frame: Frame, point: Array, velocity: Array, gradient: Array) -> Any:
        """The intercept and the slope."""

    def renew(
        self, process: Dynamics, frame: Frame, state: tuple[Array, Array], old: Envelope, reading: Reading, new: Array
    ) -> Renewal:
        intercept, slope = (
            jnp.asarray(x, old.reach.dtype) for x in self._line(process, frame, *state, reading.gradient)
        )
        slope = jnp.maximum(slope, 0) * (1 + _ROUNDING)
        intercept += _ROUNDING * (abs(intercept) + jnp.sqrt(slope))
        return Renewal(old._replace(intercept=intercept, slope=slope, reach=jnp.full_like(old.reach, jnp.inf)))


def _matrix(frame: Frame) -> Any:
    """The frame's scale as a matrix."""
    xp: Any = jnp if checks.is_traced(frame.scale) else np
    scale = np.ones(frame.target.dimension) if frame.scale is None else frame.scale
    return xp.diag(scale) if scale.ndim == 1 else scale


def _norm(matrix: Any) -> Any:
    return as_float((jnp if checks.is_traced(matrix) else np).linalg.norm(matrix, 2))


@pytree_dataclass
class Constant(_Given):
    gradient_norm: Any

    def bind(self, frame: Frame) -> Bound:
        return Constant(as_float(self.gradient_norm * _norm(_matrix(frame))))

    def _line(self, process: Dynamics, frame: Frame, point: Array, velocity: Array, gradient: Array) -> Any:
        return self.gradient_norm * process.speed(point, velocity), 0.0


@pytree_dataclass
class Affine(_Given):
    function: Callable[..., Any] = static()

    def bind(self, frame: Frame) -> Bound:
        position = frame.target.layout.unflatten(as_float(np.zeros(frame.target.dimension)))
        traced_fn = trace_function(self.function, position, position, *frame.target.args)
        if not isinstance(traced_fn.output, tuple | list) or Layout.of(traced_fn.output).shapes != ((), ()):
            raise ValueError("the function of affine_bound must return two scalars: (intercept, slope)")
        return Affine(traced_fn)

    def _line(self, process: Dynamics, frame: Frame, point: Array, velocity: Array, gradient: Array) -> Any:
        heading = frame.target.layout.unflatten(frame.stretch(velocity))
        return self.function(frame.position(point), heading, *frame.target.args)


@pytree_dataclass
class Hessian(_Given):
    hessian: Any
    norm: Any = None

    def bind(self, frame: Frame) -> Bound:
        size = frame.target.dimension
        if self.hessian.ndim and len(self.hessian) != size:
            raise ValueError(f"the Hessian bound has shape {self.hessian.shape}, but positions have {size} coordinates")
        if self.hessian.ndim == 0 and frame.scale is None:
            return dataclasses.replace(self, norm=self.hessian)
        scale = _matrix(frame)
        with jax.ensure_compile_time_eval():
            white = as_float(linear.apply(scale.T, linear.apply(self.hessian, scale)))
        return Hessian(white, _norm(white))

    def _line(self, process: Dynamics, frame: Frame, point: Array, velocity: Array, gradient: Array) -> Any:
        slopes = process.slopes(gradient, velocity)
        intercept = slopes if slopes.ndim == 0 else jnp.sum(jnp.maximum(slopes, 0))
        return intercept, process.steepest(self.hessian, self.norm, point, velocity, gradient)


def as_bound(bound: Any) -> Bound:
    if bound is None:
        return local_bound()
    if not isinstance(bound, Bound):
        raise TypeError(
            "bound must come from local_bound, constant_bound, affine_bound or hessian_bound in "
            f"jaxsamplers.pdmp, not be {type(bound).__name__}"
        )
    return bound


def local_bound(*, length: float = 1.0, margin: float = 1.0) -> Bound:
    """A bound made by looking a short way ahead, which needs only the log-density.

    It is the larger of the rates at the two ends of a horizon, plus slack that grows with the rate's curvature.
    On a straight path through a log-concave target the rate never falls, so there it cannot be broken. The
    horizon shrinks where the target is rough, and a particle turns back at the edge of the support.

    Args:
        length: the longest horizon, as a distance in units of the process's scale.
        margin: multiplies the slack.
    """
    return Local(as_float(checks.positive("length", length)), as_float(checks.positive("margin", margin)))


def constant_bound(gradient_norm: float) -> Bound:
    """The rate is at most the speed times `gradient_norm`, a bound on the length of the log-density's gradient.

    For the Boomerang, the bound is on the gradient of the log of the target over the reference Gaussian.
    """
    return Constant(as_float(checks.positive("gradient_norm", gradient_norm)))


def affine_bound(function: Callable[..., Any]) -> Bound:
    """`function(position, velocity, *args)` returns (a, b): the rate after time t is at most max(a + b t, 0).

    That must hold until the next event. The velocity is a pytree like the position, in the same units.
    """
    return Affine(checks.function("function", function))


def hessian_bound(hessian: Any) -> Bound:
    """The bound that follows if the log-density's Hessian always lies between -Q and Q.

    `hessian` is Q, over the flattened position: a symmetric matrix, or a number for that multiple of the identity.
    """
    if np.ndim(hessian) == 0:
        return Hessian(as_float(checks.positive("hessian", hessian)))
    hessian = as_float(hessian)
    if hessian.ndim != 2 or hessian.shape[0] != hessian.shape[1]:
        raise ValueError(f"hessian must be a number or a square matrix, not have shape {hessian.shape}")
    if not checks.is_traced(hessian) and not (
        np.isfinite(hessian).all() and np.allclose(hessian, hessian.T, rtol=1e-4) and np.linalg.eigvalsh(hessian)[0] > 0
    ):
        raise ValueError("hessian must be finite, symmetric and positive definite: it bounds minus the Hessian")
    return Hessian(hessian)
