"""The diffusions that Restore enriches: Brownian motion and Ornstein-Uhlenbeck processes, with exact transitions."""

import dataclasses
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, linear
from jaxsamplers.base.trees import Layout, PyTree, as_float, pytree_dataclass
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.kernels.kernel import as_scale
from jaxsamplers.restore.diffusions.custom_motion import CustomMotion
from jaxsamplers.targets.target import as_position


@pytree_dataclass
class Motion:
    """dY = a (Y - m) dt + S dB on flat points. Brownian motion has no drift a and no centre m."""

    scale: Any = None
    drift: Any = None
    centre: Any = None

    footprint = 0  # no more than the target's

    @property
    def name(self) -> str:
        return "brownian" if self.drift is None else "ornstein-uhlenbeck"

    def kick(self, wait: Array, normal: Array) -> Array:
        """The random part of the move over a time `wait`."""
        variance = wait
        if self.drift is not None:
            exponent = 2 * self.drift * wait
            variance = wait * jnp.where(exponent == 0, 1.0, jnp.expm1(exponent) / exponent)
        return jnp.sqrt(variance) * linear.apply(self.scale, normal)

    def flow(self, point: Array, wait: Array) -> Array:
        """The mean position after a time `wait`."""
        if self.drift is None:
            return point
        return point + jnp.expm1(self.drift * wait) * (point - self.centre)

    def move(self, key: Array, point: Array, wait: Array, normal: Array) -> Array:
        """The position after a time `wait`. A Gaussian transition takes the normals, and any other takes the key."""
        return self.flow(point, wait) + self.kick(wait, normal)

    def path(self, key: Array, start: Array, waits: Array, normals: Array) -> Array:
        """The points after each of the `waits` in turn, in columns."""
        points, kicks = [start], map_lanes(self.kick, waits, normals)
        for index in range(len(waits)):
            points.append(self.flow(points[-1], waits[index]) + kicks[:, index])
        return jnp.stack(points[1:], axis=1)

    def outflow(self, point: Array, gradient: Array) -> Any:
        """div(b p) / p for the drift b, from the gradient of log p."""
        if self.drift is None:
            return 0.0
        return self.drift * (point.size + jnp.sum((point - self.centre) * gradient))


Dynamics: TypeAlias = Motion | CustomMotion


def as_motion(dynamics: Any, layout: Layout) -> Dynamics:
    """Check a builder's `dynamics` against its positions, and flatten the centre."""
    if dynamics is None:
        return Motion()
    if not isinstance(dynamics, Dynamics):
        raise TypeError(
            "dynamics must come from restore.brownian, restore.ornstein_uhlenbeck or restore.custom_dynamics, "
            f"not be {type(dynamics).__name__}"
        )
    if dynamics.scale is not None and len(dynamics.scale) != layout.size:
        raise ValueError(
            f"the scale of dynamics has shape {dynamics.scale.shape}, but positions have {layout.size} coordinates"
        )
    if isinstance(dynamics, CustomMotion):
        return dynamics.bind(layout)
    if dynamics.drift is None:
        return dynamics
    if dynamics.centre is None:
        return dataclasses.replace(dynamics, centre=as_float(np.zeros(layout.size)))
    if Layout.of(dynamics.centre) != layout:
        raise ValueError("the centre of dynamics must have the structure and shapes of a position")
    return dataclasses.replace(dynamics, centre=layout.flatten(dynamics.centre))


def brownian(*, scale: Any = None) -> Motion:
    """Brownian motion, dY = S dB.

    Args:
        scale: S, a vector of standard deviations or a square root of a covariance, over the flattened position.
            By default, the identity. The target's own makes the rates those of the whitened target.
    """
    return Motion(as_scale(scale))


def ornstein_uhlenbeck(drift: float, *, centre: PyTree = None, scale: Any = None) -> Motion:
    """The process dY = a (Y - m) dt + S dB.

    Args:
        drift: a. A negative one is stable. A positive one is unstable, and runs out into heavy tails.
        centre: m, a position. By default, zero.
        scale: S, as for `brownian`.
    """
    if centre is not None:
        centre = as_position(centre, "centre")
        if not checks.is_traced(centre) and not np.isfinite(Layout.of(centre).flatten(centre)).all():
            raise ValueError("centre must be finite")
    return Motion(as_scale(scale), as_float(checks.finite("drift", drift)), centre)
