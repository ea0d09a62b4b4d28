"""The regeneration laws of `estimate`, for kkt, the diffusions and format 1: mixtures of skewed, heavy-tailed ellipses.

A component draws r from a spherical law, forms u = location + scale r, and skews each coordinate:
x = median + width (u cosh ε + √(1 + u²) sinh ε). That is the sinh-arcsinh map of Jones and Pewsey (2009)
with no change of tail weight, so its inverse is the same map with -ε, and neither needs more than a square
root. The spherical law mixes a Gaussian with Student-t laws of 8, 4 and 2 degrees of freedom.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxsamplers.base import linear, random
from jaxsamplers.base.trees import Layout, PyTree, pytree_dataclass, static
from jaxsamplers.distributions.laws import Distribution

DEGREES = (8, 4, 2)
_PRODUCT_DIMENSIONS = 64  # slopes lie in [1/e, e], so a product of this many fits in float32


class Part(NamedTuple):
    """One component, or several on a leading axis."""

    median: Any
    width: Any
    cosh: Any
    sinh: Any
    location: Any
    scale: Any
    inverse_scale: Any
    log_constant: Any  # minus the log determinants of `width` and `scale`

    def straighten(self, point: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """u at a point, and the slope of each of its coordinates."""
        skewed = (point - self.median) / self.width
        root = xp.sqrt(1 + skewed * skewed)
        return skewed * self.cosh - root * self.sinh, self.cosh - self.sinh * skewed / root

    def place(self, spherical: Array) -> Array:
        straight = self.location + linear.apply(self.scale, spherical)
        return self.median + self.width * (straight * self.cosh + jnp.sqrt(1 + straight * straight) * self.sinh)


class Radial(NamedTuple):
    """The spherical law: its Gaussian part, then one part for each of `DEGREES`. Build it with `of`."""

    weights: Any
    variances: Any
    log_constants: Any  # of each part's density, with its weight
    rates: Any  # what multiplies the squared radius in each
    edges: Any  # cumulative weights from the heaviest tail, where uniforms are finest

    @classmethod
    def of(cls, weights: np.ndarray, variances: np.ndarray, dimension: int) -> "Radial":
        rates = 1 / (np.array([2, *DEGREES]) * variances)
        gammas = [0.0, *(math.lgamma((degrees + dimension) / 2) - math.lgamma(degrees / 2) for degrees in DEGREES)]
        with np.errstate(divide="ignore"):
            log_constants = np.log(weights) + gammas + dimension / 2 * np.log(rates / math.pi)
        return cls(weights, variances, log_constants, rates, np.cumsum(weights[::-1]))

    def log_terms(self, squared_radius: Any, dimension: int, xp: Any = jnp) -> list[Any]:
        """The log of each part's weight times its density."""
        terms = [self.log_constants[0] - squared_radius * self.rates[0]]
        for index, degrees in enumerate(DEGREES, 1):
            decay = (degrees + dimension) / 2 * xp.log(1 + squared_radius * self.rates[index])
            terms.append(self.log_constants[index] - decay)
        return terms

    def stretch(self, uniform: Array) -> Array:
        """What to multiply a standard normal by. A χ² with 2k degrees is -2 log of k uniforms' product."""
        two, four, eight = (uniform[0] < self.edges[index] for index in range(3))
        product = uniform[1] * jnp.where(two, 1.0, uniform[2] * jnp.where(four, 1.0, uniform[3] * uniform[4]))
        rate = jnp.where(two, self.rates[3], jnp.where(four, self.rates[2], self.rates[1]))
        return jnp.sqrt(jnp.where(eight, -0.5 / (rate * jnp.log(product)), self.variances[0]))


@pytree_dataclass
class SkewedMixture(Distribution):
    layout: Layout = static()
    parts: Part
    weights: Any
    radial: Radial

    @property
    def _uniforms(self) -> int:
        return 5 + (len(self.weights) > 1)

    def _each(self, function: Any) -> Array:
        if len(self.weights) == 1:
            return function(jax.tree.map(lambda leaf: leaf[0], self.parts))[None]
        return jax.vmap(function)(self.parts)

    def sample(self, key: Array) -> PyTree:
        return self._from_noise(key, *random.noise(key, self.layout.size, self._uniforms))

    def _from_noise(self, key: Array, normal: Array, uniform: Array) -> PyTree:
        spherical = normal * self.radial.stretch(uniform)
        points = self._each(lambda part: part.place(spherical))
        if len(self.weights) == 1:
            return self.layout.unflatten(points[0])
        chosen = jnp.sum(uniform[5] >= jnp.cumsum(self.weights)[:-1])
        return self.layout.unflatten(jnp.where((np.arange(len(points)) == chosen)[:, None], points, 0.0).sum(axis=0))

    def logdensity(self, position: PyTree) -> Array:
        point, dimension = self.layout.flatten(position), self.layout.size

        def one(part: Part) -> Array:
            straight, slopes = part.straighten(point)
            squared_radius = jnp.sum(linear.apply(part.inverse_scale, straight - part.location) ** 2)
            terms = self.radial.log_terms(squared_radius, dimension)
            top = functools.reduce(jnp.maximum, terms)
            mixed = sum(jnp.exp(term - top) for term in terms)
            if dimension <= _PRODUCT_DIMENSIONS:
                value = top + jnp.log(mixed * jnp.prod(slopes))
            else:
                value = top + jnp.log(mixed) + jnp.log(slopes).sum()
            # Only overflow, absurdly far out, can make this NaN.
            return jnp.where(jnp.isnan(value), -jnp.inf, value + part.log_constant)

        values = self._each(one)
        return values[0] if len(self.weights) == 1 else logsumexp(values + jnp.log(self.weights))
