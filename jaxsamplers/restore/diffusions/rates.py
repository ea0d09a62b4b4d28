"""The partial regeneration rate of a diffusion, which all the diffusion samplers share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, linear
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import PyTree, as_float, float_dtype, pytree_dataclass, static
from jaxsamplers.distributions.laws import Distribution, real_example
from jaxsamplers.engine import verification
from jaxsamplers.restore.diffusions.custom_motion import CustomMotion
from jaxsamplers.restore.diffusions.motions import Dynamics, as_motion
from jaxsamplers.targets import derivatives
from jaxsamplers.targets.target import Target, as_position, make_target


class Rate(NamedTuple):
    logdensity: Array  # as the user's function gives it, NaN included
    partial: Array  # κ̃

    @property
    def defined(self) -> Array:
        return jnp.isfinite(self.logdensity) & ~jnp.isnan(self.partial)

    def counters(self, counted: Any) -> dict[str, Array]:
        """Those of `targets.support`, over the points that are `counted`."""
        return {
            "nan_evaluations": jnp.sum(counted & jnp.isnan(self.logdensity), dtype=float_dtype()),
            "infinite_evaluations": jnp.sum(counted & (self.logdensity == jnp.inf), dtype=float_dtype()),
        }


@pytree_dataclass
class PartialRate:
    """A target and a diffusion. Called at a point, it evaluates the target once, with its derivatives."""

    target: Target
    motion: Dynamics
    source: TracedFunction | str = static()  # the user's Laplacian, or a mode of `derivatives`

    def __call__(self, point: Array) -> Rate:
        target = self.target
        if isinstance(self.source, str):
            value, gradient, laplacian = derivatives.curvature(target, point, self.motion.scale, self.source)
        else:
            value, gradient = jax.value_and_grad(target.raw)(point)
            laplacian = jnp.asarray(self.source(target.position(point), *target.args), float_dtype())
        # κ̃ = (½ Δp - div(b p)) / p, for the drift b.
        spread = (jnp.sum(linear.apply_transpose(self.motion.scale, gradient) ** 2) + laplacian) / 2
        return Rate(value, spread - self.motion.outflow(point, gradient))

    @property
    def suspects(self) -> str:
        """What to check if κ̃ does not average zero."""
        laplacian = "any laplacian you gave is that of the log-density"
        if isinstance(self.motion, CustomMotion):
            return f"the transition of dynamics is exact for its drift and scale, and that {laplacian}"
        return laplacian

    @property
    def footprint(self) -> int:
        if isinstance(self.source, str):
            return max(self.target.footprint * derivatives.directions_at_once(self.target), self.motion.footprint)
        return max(self.target.footprint, self.source.footprint, self.motion.footprint)


def make_rate(target: Target, dynamics: Any, laplacian: Callable[..., Any] | None = None) -> PartialRate:
    """Check the dynamics, and that the target's second derivatives can be had."""
    motion = as_motion(dynamics, target.layout)
    if laplacian is None:
        return PartialRate(target, motion, derivatives.choose_mode(target))
    derivatives.check_gradient(target)
    position = target.position(as_float(np.zeros(target.dimension)))
    traced_fn = trace_function(checks.function("laplacian", laplacian), position, *target.args)
    if getattr(traced_fn.output, "shape", None) != ():
        raise ValueError("laplacian must return a scalar: the sum of the log-density's second derivatives")
    return PartialRate(target, motion, traced_fn)


def rate_for_law(
    logdensity: Callable[..., Any], law: Distribution, name: str, dynamics: Any, laplacian: Any, args: Any
) -> PartialRate:
    """The checked rate of a builder, whose argument `name` holds the law that gives positions their shape."""
    position = real_example(law, name, "for a discrete target use restore.countable")
    rate = make_rate(make_target(logdensity, position, args), dynamics, laplacian)
    return dataclasses.replace(rate, target=verification.for_derivatives(rate.target, law, order=2))


def partial_rate(
    logdensity: Callable[..., Any],
    position: PyTree,
    *,
    dynamics: Dynamics | None = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Array:
    """The partial regeneration rate κ̃ at one position. It works under `jit` and `vmap`.

    The options are those of `diffusion`.

    >>> float(partial_rate(lambda x: -(x**2) / 2, 3.0))
    4.0
    """
    position = as_position(position, "position")
    rate = make_rate(make_target(logdensity, position, args), dynamics, laplacian)
    return rate(jnp.asarray(rate.target.layout.flatten(position))).partial
