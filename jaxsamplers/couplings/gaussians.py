"""Maximal couplings of two Gaussians."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, linear, random
from jaxsamplers.base.trees import as_float
from jaxsamplers.couplings.coupled import Coupled
from jaxsamplers.couplings.general import MAX_TRIES, by_rejection


def _direction(vector: Array) -> Array:
    """The unit vector, or zero for zero."""
    length = jnp.sqrt(jnp.sum(vector**2))
    return vector / jnp.where(length > 0, length, 1.0)


def shift_or_reflect(normal: Array, offset: Array, uniform: Array) -> tuple[Array, Array]:
    """Another standard normal, equal to `normal + offset` as often as possible, and whether it is."""
    along, squared = jnp.sum(normal * offset), jnp.sum(offset**2)
    met = jnp.log(uniform) < -along - squared / 2
    # An offset too long to square leaves the normal as it is, which has the right law too.
    factor = jnp.where(met, 1.0, -2 * along / jnp.where(met, 1.0, squared))
    return jnp.where(jnp.isfinite(squared), normal + factor * offset, normal), met


def shift_and_scale(key: Array, offset: Array, ratio: Any, max_tries: int = MAX_TRIES) -> Coupled:
    """Two standard normals, with `ratio * second` equal to `first + offset` as often as possible.

    `ratio` may be negative. Here `met` says that this equation holds, to rounding.
    """

    # A point is held in the standard coordinates of both laws, so that neither is rounded by the offset.
    def sample_first(key: Array) -> tuple[Array, Array]:
        normal = random.normal(key, offset.shape)
        return normal, (normal + offset) / ratio

    def sample_second(key: Array) -> tuple[Array, Array]:
        normal = random.normal(key, offset.shape)
        return ratio * normal - offset, normal

    def log_ratio(point: tuple[Array, Array]) -> Array:
        return jnp.sum(point[0] ** 2 - point[1] ** 2) / 2 - offset.size * jnp.log(abs(ratio))

    (one, _), (_, other), met, valid = by_rejection(key, sample_first, sample_second, log_ratio, max_tries)
    axis = _direction(offset)
    aside, other_aside = (point - jnp.sum(point * axis) * axis for point in (one, other))
    turned = other - other_aside + jnp.sign(ratio) * jnp.sqrt(jnp.sum(other_aside**2)) * _direction(aside)
    return Coupled(one, jnp.where(met, other, turned), met, valid)


def _prepare(first_mean: Any, second_mean: Any, scale: Any) -> tuple[Any, Any, Any, Array]:
    """The checked means and scale, and the flat difference of the means in units of the scale."""
    first, second, scale = as_float(first_mean), as_float(second_mean), as_float(scale)
    if first.shape != second.shape or first.ndim > 1:
        raise ValueError(f"the means must be scalars or vectors of one shape, not {first.shape} and {second.shape}")
    if scale.shape not in ((), (first.size,), (first.size, first.size)):
        raise ValueError(f"scale must be a scalar, or a vector or matrix of size {first.size}, not {scale.shape}")
    if not checks.is_traced(scale) and not (
        np.isfinite(scale).all() and (np.linalg.slogdet(scale)[0] != 0 if scale.ndim == 2 else np.all(scale != 0))
    ):
        raise ValueError("scale must be finite and invertible")
    gap = jnp.reshape(first - second, -1)
    return first, second, scale, jnp.linalg.solve(scale, gap) if scale.ndim == 2 else gap / scale


def _place(mean: Any, scale: Any, standard: Array) -> Array:
    return mean + linear.apply(scale, standard).reshape(mean.shape)


def reflection_maximal(key: Array, first_mean: Any, second_mean: Any, *, scale: Any = 1.0) -> Coupled:
    """Two Gaussians with one covariance S Sᵀ (Corenflos, Sutton and Chopin 2023, algorithm 6).

    `scale` is S: a standard deviation, a vector of them, or a matrix. Draws that do not meet are mirror images.

    >>> import jax
    >>> bool(reflection_maximal(jax.random.key(0), 1.0, 1.0).met)
    True
    """
    first_mean, second_mean, scale, offset = _prepare(first_mean, second_mean, scale)
    normal, uniform = random.noise(checks.key(key), offset.size, 1)
    other, met = shift_or_reflect(normal, offset, uniform[0])
    first = _place(first_mean, scale, normal)
    return Coupled(first, jnp.where(met, first, _place(second_mean, scale, other)), met)


def proportional_gaussians(
    key: Array, first_mean: Any, second_mean: Any, *, ratio: float, scale: Any = 1.0, max_tries: int = MAX_TRIES
) -> Coupled:
    """A maximal coupling of Gaussians with covariances S Sᵀ and ratio² S Sᵀ, where S is `scale`.

    The ratio of the densities is symmetric about the line through the means. So draws that do not meet are
    found by rejection, and then turned about that line until they lie on the same side of it.
    """
    first_mean, second_mean, scale, offset = _prepare(first_mean, second_mean, scale)
    ratio = checks.positive("ratio", ratio)
    one, other, met, valid = shift_and_scale(key, offset, ratio, max_tries)
    first = _place(first_mean, scale, one)
    return Coupled(first, jnp.where(met, first, _place(second_mean, scale, ratio * other)), met, valid)
