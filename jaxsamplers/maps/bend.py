"""A few drivers set the location and the scale of every other coordinate.

Take an effect with the prior N(μ, τ²), and data worth a reading y of precision a. Given μ and τ it is normal, with
w = a τ² / (1 + a τ²), mean (1 - w) μ + w y and variance w / a. Written non-centred, its mean is √(a w (1 - w)) (y - μ)
and its variance 1 - w. The logit of w is linear in log τ, so the form below holds both exactly, however deep the neck.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.maps.jacobians import log_product

#: The gate's logit and the log scale are clipped here, so that float32 holds their exponentials.
LIMIT = 60.0
_FREE = 1e6  # a limit that no driver reaches


def bounded(exponent: Array) -> Array:
    """Within ±`LIMIT`. The derivative of `jnp.clip` would take four divisions."""
    return jax.lax.clamp(exponent.dtype.type(-LIMIT), exponent, exponent.dtype.type(LIMIT))


def limited(limits: Any, drivers: Any, xp: Any = np) -> tuple[Any, Any]:
    """The drivers, kept within their limits, and the slopes of that.

    Each turn takes one unit on either side, and is smooth enough for the methods that need second derivatives.
    """
    value, slope = drivers, 1.0
    for side, limit in ((-1, limits[0]), (1, limits[1])):
        gap = side * (drivers - limit)
        along = xp.minimum(xp.maximum(gap + 1, 0), 2)
        value = value - side * (along**3 * (4 - along) / 16 + xp.maximum(gap - 1, 0))
        slope = slope - along**2 * (3 - along) / 4
    return value, slope


@jax.custom_jvp
def _hold(limits: Array, drivers: Array) -> Array:
    return limited(limits, drivers, jnp)[0]


@_hold.defjvp
def _hold_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, slope = limited(*primals, jnp)
    return value, slope * tangents[1]


class Bend(NamedTuple):
    """x = (1 - w) neck + w (mouth + curve h²) + √(w (1 - w)) throat + √w exp(log_scale) u, with w = sigmoid(gate).

    The drivers h are standardised coordinates of u. Their own rows are the identity, so x has the same ones.
    """

    select: Any  # a row for each driver: 1 / its spread at its coordinate. An unused row is zero.
    offset: Any  # what is then taken off
    heads: Any  # gate, log_scale, neck, throat and mouth: each coordinate's coefficients of [1, h]
    curve: Any
    limits: Any = None  # the least and the greatest of each h. Beyond them the others no longer follow it.

    @classmethod
    def identity(cls, dimension: int, slots: int) -> "Bend":
        heads = np.zeros((5, dimension, 1 + slots))
        heads[1, :, 0] = np.log(2) / 2
        limits = np.outer([-_FREE, _FREE], np.ones(slots))
        return cls(np.zeros((slots, dimension)), np.zeros(slots), heads, np.zeros((dimension, slots)), limits)

    @property
    def drivers(self) -> list[int]:
        """Their coordinates."""
        return list(map(int, self.select[self.select.any(axis=1)].argmax(axis=1)))

    def padded(self, dimension: int) -> "Bend":
        """With further coordinates, which it leaves as they are."""
        size, wider = len(self.curve), Bend.identity(dimension, len(self.offset))
        wider.select[:, :size], wider.heads[:, :size], wider.curve[:size] = self.select, self.heads, self.curve
        return wider._replace(offset=self.offset, limits=self.limits)

    def forward(self, point: Array) -> tuple[Array, Array]:
        drivers = linear.apply(self.select, point) - self.offset
        if self.limits is not None:
            drivers = _hold(self.limits, drivers)
        gate, log_scale, neck, throat, mouth = (
            self.heads[row, :, 0] + linear.apply(self.heads[row, :, 1:], drivers) for row in range(5)
        )
        mouth = mouth + linear.apply(self.curve, drivers * drivers)
        odds, log_scale = jnp.exp(bounded(gate) / 2), bounded(log_scale)
        shut = 1 / jnp.sqrt(1 + odds * odds)
        opened = odds * shut
        image = shut * shut * neck + opened * (opened * mouth + shut * throat + jnp.exp(log_scale) * point)
        return image, log_scale.sum() + log_product(opened)

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        drivers = image @ self.select.T - self.offset
        if self.limits is not None:
            drivers = limited(self.limits, drivers, xp)[0]
        gate, log_scale, neck, throat, mouth = (
            self.heads[row, :, 0] + drivers @ self.heads[row, :, 1:].T for row in range(5)
        )
        mouth = mouth + (drivers * drivers) @ self.curve.T
        odds = xp.exp(xp.clip(gate, -LIMIT, LIMIT) / 2)
        shut = 1 / xp.sqrt(1 + odds * odds)
        opened = odds * shut
        residual = image - shut * shut * neck - opened * (opened * mouth + shut * throat)
        scale = opened * xp.exp(xp.clip(log_scale, -LIMIT, LIMIT))
        return residual / scale, xp.log(scale).sum(axis=-1)

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        used = self.select.any(axis=1)
        if not used.any():
            return points, gradients
        select, slopes, curve = self.select[used], self.heads[:, :, 1:][:, :, used], self.curve[:, used]
        drivers, following = points @ select.T - self.offset[used], 1.0
        if self.limits is not None:
            drivers, following = limited(self.limits[:, used], drivers)
        gate, log_scale, neck, throat, mouth = self.heads[:, None, :, 0] + drivers @ slopes.transpose(0, 2, 1)
        mouth = mouth + drivers**2 @ curve.T
        odds = np.exp(np.clip(gate, -LIMIT, LIMIT) / 2)
        shut = 1 / (1 + odds * odds)
        cross = odds * shut
        opened = odds * cross
        scale = np.sqrt(opened) * np.exp(np.clip(log_scale, -LIMIT, LIMIT))
        residual = points - shut * neck - opened * mouth - cross * throat
        by_scale = gradients * residual + 1
        by_gate = gradients * cross * (cross * (mouth - neck) + (shut - opened) / 2 * throat) + by_scale * shut / 2
        by_head = (by_gate, by_scale, gradients * shut, gradients * cross, gradients * opened)
        by_driver = sum(part @ slope for part, slope in zip(by_head, slopes, strict=True))
        by_driver = by_driver + 2 * drivers * (by_head[4] @ curve)
        return residual / scale, gradients * scale + (following * by_driver) @ select


class Crown(NamedTuple):
    """A bend among the drivers themselves: the wider a hierarchy's scale, the less is known of its mean."""

    select: Any  # these two are those of the bend that follows
    offset: Any
    lift: Any  # the pseudo-inverse of `select`, transposed
    bend: Bend

    @classmethod
    def over(cls, outer: Bend, bend: Bend) -> "Crown":
        lift = np.divide(1, outer.select, out=np.zeros_like(outer.select), where=outer.select != 0)
        return cls(outer.select, outer.offset, lift, bend)

    def forward(self, point: Array) -> tuple[Array, Array]:
        drivers = linear.apply(self.select, point) - self.offset
        image, log_jacobian = self.bend.forward(drivers)
        return point + linear.apply_transpose(self.lift, image - drivers), log_jacobian

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        drivers = image @ self.select.T - self.offset
        sources, log_jacobian = self.bend.inverse(drivers, xp)
        return image + (sources - drivers) @ self.lift, log_jacobian

    def drivers(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return points @ self.select.T - self.offset, gradients @ self.lift.T

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.bend.select.any():
            return points, gradients
        drivers, slopes = self.drivers(points, gradients)
        sources, pulled = self.bend.pull(drivers, slopes)
        return points + (sources - drivers) @ self.lift, gradients + (pulled - slopes) @ self.select
