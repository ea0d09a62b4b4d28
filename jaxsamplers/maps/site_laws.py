"""The normal law that partial non-centring gives one site, for each way in which a model may write it.

Each takes the site's prior and a reading of it, with the precision a and the information b. `value` is its map from a
standard normal, `source` is the inverse, and the Jacobian is the product of `spread`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.maps.fields import Field


class Prior(NamedTuple):
    """Where a site's unconstrained value lies, given the sites before it."""

    location: Any
    scale: Any  # For a joint prior it is a lower-triangular root over the last axis.


class Centred:
    """For a site of independent entries."""

    def __init__(self, prior: Prior, precision: Array, information: Array) -> None:
        self.prior, variance = prior, prior.scale * prior.scale
        share = 1 / (1 + precision * variance)
        self.mean, self.spread = share * (prior.location + information * variance), prior.scale * jnp.sqrt(share)

    def value(self, source: Array) -> Array:
        return self.mean + self.spread * source

    def source(self, value: Array) -> Array:
        return (value - self.mean) / self.spread

    def effect(self, value: Array) -> Array:
        """What the data read."""
        return value

    @property
    def effect_spread(self) -> Array:
        return self.spread

    def evidence(self, value: Array, pulled: Array) -> tuple[Array, Array, Array]:
        """What the data read, its variance under this law, and the slope of their log likelihood in it."""
        slope = pulled / self.spread + (value - self.prior.location) / (self.prior.scale * self.prior.scale)
        return value, self.spread**2, slope


class NonCentred(Centred):
    """The same for the z of l + s z, whose own prior is standard."""

    def __init__(self, prior: Prior, precision: Array, information: Array) -> None:
        self.prior, share = prior, 1 / (1 + precision * prior.scale * prior.scale)
        self.mean, self.spread = share * prior.scale * (information - precision * prior.location), jnp.sqrt(share)

    def effect(self, value: Array) -> Array:
        return self.prior.location + self.prior.scale * value  # type: ignore[no-any-return]

    @property
    def effect_spread(self) -> Array:
        return self.prior.scale * self.spread  # type: ignore[no-any-return]

    def evidence(self, value: Array, pulled: Array) -> tuple[Array, Array, Array]:
        return self.effect(value), self.effect_spread**2, (pulled / self.spread + value) / self.prior.scale


class JointCentred:
    """The same for a prior with the root L. The precision is then L⁻ᵀ C Cᵀ L⁻¹, where C Cᵀ = I + Lᵀ diag(a) L."""

    def __init__(self, prior: Prior, precision: Array, information: Array) -> None:
        size = precision.shape[-1]
        self.location, self.outer = prior.location, jnp.broadcast_to(prior.scale, (*precision.shape, size))
        gain = jnp.matmul(self.outer.mT * precision[..., None, :], self.outer, precision="highest")
        self.inner = jnp.linalg.cholesky(jnp.eye(size, dtype=gain.dtype) + gain)
        self.shift = _solve(self.inner, _times(self.outer.mT, information - precision * self.location))
        self.spread = jnp.linalg.diagonal(self.outer) / jnp.linalg.diagonal(self.inner)

    def value(self, source: Array) -> Array:
        return self.location + _times(self.outer, _solve(self.inner, source + self.shift, "T"))

    def source(self, value: Array) -> Array:
        return _times(self.inner.mT, _solve(self.outer, value - self.location)) - self.shift

    def evidence(self, value: Array, pulled: Array) -> tuple[Array, Array, Array]:
        slope = _solve(self.outer, _times(self.inner, pulled) + _solve(self.outer, value - self.location), "T")
        return value, self.spread**2, slope


class JointNonCentred(JointCentred):
    """The same for the z of l + L z. There L may be any square matrix."""

    def __init__(self, prior: Prior, precision: Array, information: Array) -> None:
        super().__init__(prior, precision, information)
        self.spread = 1 / jnp.linalg.diagonal(self.inner)
        self.precision = precision

    def value(self, source: Array) -> Array:
        return _solve(self.inner, source + self.shift, "T")

    def source(self, value: Array) -> Array:
        return _times(self.inner.mT, value) - self.shift

    def evidence(self, value: Array, pulled: Array) -> tuple[Array, Array, Array]:
        return read_through(Prior(self.location, self.outer), self.precision, value, _times(self.inner, pulled))


def read_through(prior: Prior, precision: Array, value: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """The `evidence` of the z of l + L z, given the gradient in z."""
    variance = 1 / (1 / jnp.sum(prior.scale**2, axis=-1) + precision)
    return prior.location + _times(prior.scale, value), variance, jnp.linalg.solve(prior.scale.mT, gradient + value)


class AlongAxes:
    """The same for a field: a normal of independent entries, along its axes."""

    def __init__(self, field: Field, kind: type[Centred], prior: Prior, precision: Array, information: Array) -> None:
        location = field.along(jnp.asarray(prior.location, precision.dtype), precision.shape)
        self.field, self.normal = field, kind(Prior(location, prior.scale), precision, information)
        self.spread = self.normal.spread

    def value(self, source: Array) -> Array:
        return self.field.back(self.normal.value(source))

    def source(self, value: Array) -> Array:
        return self.normal.source(self.field.along(value, value.shape))

    def evidence(self, value: Array, pulled: Array) -> tuple[Array, Array, Array]:
        return self.normal.evidence(self.field.along(value, value.shape), pulled)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _solve(lower: Array, vectors: Array, turned: str = "N") -> Array:
    return jax.scipy.linalg.solve_triangular(lower, vectors[..., None], turned, lower=True)[..., 0]
