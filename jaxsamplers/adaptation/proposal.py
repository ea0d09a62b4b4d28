"""The law that replicates start from, and one data set's posterior as seen from behind its map."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree, as_float, float_dtype
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.maps.centring import Centring, candidates
from jaxsamplers.maps.non_centring import NonCentring
from jaxsamplers.targets.family import Family

_SMALL = 8  # coordinates, up to which a product is quicker written out than left to a library


class Proposal(NamedTuple):
    """x = non_centring(centring(shift + root z)), where the last layer is a model's own hierarchy, if it has one.

    The law of z is a defensive mixture (Hesterberg 1995). Most of it is a multivariate t. Each other part is a standard
    normal, but for a wide Laplace law along the line on which one coordinate of shift + root z changes alone. That
    covers the exponential tail of a log scale, of which the chains see too little for any fit.
    """

    shift: Any
    root: Any
    inverse: Any  # of the root, but for rounding
    shares: Any  # of the Laplace parts, which add up to 1
    precision: Any  # these two are the fields of `NonCentring`
    information: Any
    centring: Centring | None

    @classmethod
    def identity(cls, count: int, family: Family) -> "Proposal":
        """For that many data sets."""
        dimension = family.layout.size
        zero = np.zeros((count, dimension), float_dtype())
        eye = np.tile(np.eye(dimension, dtype=zero.dtype), (count, 1, 1))
        centring = Centring(zero.astype(np.int32), zero, zero) if candidates(family)[1] else None
        return jax.tree.map(np.copy, cls(zero, eye, eye, zero + 1 / dimension, zero, zero, centring))  # type: ignore[no-any-return]

    @property
    def lines(self) -> Array:
        """Those of the Laplace parts, as columns of unit length."""
        return self.inverse / jnp.linalg.norm(self.inverse, axis=0)  # type: ignore[no-any-return]

    @property
    def scales(self) -> Array:
        """Of the Laplace parts. The tail of a log scale falls by about 1 a unit, however narrow its peak is."""
        return jnp.clip(jnp.linalg.norm(self.inverse, axis=0), *SETTINGS.batch.laplace)

    def draw(self, words: Array, count: int) -> Array:
        size = len(self.shift)
        half = freedom(size) // 2
        bits = random.bits(random.from_words(*words), (size + half + 3) * count).reshape(-1, count)
        normals, uniforms = random.to_normal(bits[:size]), random.to_uniform(bits[size:])
        # A chi-square of even degree is -2 times the sum of the logs of half as many uniforms.
        widths = jnp.sqrt(-half / jnp.log(uniforms[3:]).sum(axis=0))
        edges = np.tri(size, size, -1, uniforms.dtype) @ self.shares
        chosen = jnp.sum(edges[:, None] < uniforms[0], axis=0) - 1
        chosen = (jnp.arange(size)[:, None] == chosen).astype(normals.dtype)
        line, scale = times(self.lines, chosen), jnp.sum(self.scales[:, None] * chosen, axis=0)
        along = jnp.sum(line * normals, axis=0)
        wide = normals + line * (scale * jnp.sign(along) * -jnp.log(uniforms[1]) - along)
        return jnp.where(uniforms[2] < SETTINGS.batch.defensive, wide, widths * normals)

    def log_density(self, points: Array) -> Array:
        """Of z."""
        size, squares, along = len(points), jnp.sum(points * points, axis=0), times(self.lines.T, points)
        parts = (along * along - squares) / 2 - abs(along) / self.scales[:, None]
        parts -= (size - 1) / 2 * math.log(2 * math.pi) + math.log(2 / SETTINGS.batch.defensive)
        main = math.log(1 - SETTINGS.batch.defensive) + log_t(squares, size)
        top = jax.lax.stop_gradient(jnp.maximum(main, parts.max(axis=0)))
        return top + jnp.log(
            jnp.exp(main - top) + jnp.sum((self.shares / self.scales)[:, None] * jnp.exp(parts - top), axis=0)
        )


def freedom(dimension: int) -> int:
    """The t's degrees of freedom. With about d + 3, a draw is worth 0.9 of one from a normal in any dimension."""
    return 2 * (dimension // 2 + 2)


def log_t(squares: Any, dimension: int, xp: Any = jnp) -> Any:
    """The t's log-density, where |z|² has these values."""
    nu = freedom(dimension)
    constant = math.lgamma((nu + dimension) / 2) - math.lgamma(nu / 2) - dimension / 2 * math.log(nu * math.pi)
    return constant - (nu + dimension) / 2 * xp.log(1 + squares / nu)


def times(matrix: Array, columns: Array) -> Array:
    if len(matrix) > _SMALL:
        return matrix @ columns
    return jnp.sum(matrix.T[:, :, None] * columns[:, None], axis=0)


class Evaluated(NamedTuple):
    """Points behind the map, and what the posterior is there."""

    point: Any
    log_pullback: Any  # the log-density of the point, less log |root|. It is -inf where that is not finite.
    force: Any  # its gradient
    position: Any
    logdensity: Any  # of the position, NaN and all
    gradient: Any


class Posterior:
    """It lives inside one trace."""

    def __init__(self, family: Family, data: PyTree, proposal: Proposal) -> None:
        self.family, self.data, self.proposal, hierarchy = family, data, proposal, family.hierarchy(data)
        readings = proposal.precision, proposal.information
        self.non_centring = None if hierarchy is None else NonCentring(hierarchy, family.layout, *readings)

    def logdensity(self, position: Array) -> Array:
        return as_float(self.family.logdensity(self.family.layout.unflatten(position), self.data))

    def _outer(self, inner: Array) -> tuple[Array, Array]:
        return self.non_centring.forward(inner) if self.non_centring else (inner, jnp.zeros((), inner.dtype))

    def _inner(self, points: Array) -> tuple[Array, Array]:
        """The map as far as the non-centring, and its log Jacobian but for the root's."""
        columns, centring = self.proposal.shift[:, None] + times(self.proposal.root, points), self.proposal.centring
        return (columns, jnp.zeros_like(columns[0])) if centring is None else centring.forward(columns)

    def evaluate(self, points: Array) -> Evaluated:
        def one(inner: Array) -> tuple[Array, ...]:
            (position, log_jacobian), pull = jax.vjp(self._outer, inner)
            value, gradient = jax.value_and_grad(self.logdensity)(position)
            return value + log_jacobian, *pull((gradient, jnp.ones_like(log_jacobian))), position, value, gradient

        (inner, log_jacobian), back = jax.vjp(self._inner, points)
        log_pullback, slope, *rest = map_lanes(one, inner)
        (force,) = back((slope, jnp.ones_like(log_jacobian)))
        return Evaluated(
            points, _finite(log_pullback + log_jacobian), jnp.where(jnp.isfinite(force), force, 0.0), *rest
        )

    def log_pullbacks(self, points: Array) -> tuple[Array, Array, Array]:
        """With no gradient: the log pullbacks, the positions and their log-densities."""

        def one(inner: Array) -> tuple[Array, Array, Array]:
            position, log_jacobian = self._outer(inner)
            return (value := self.logdensity(position)) + log_jacobian, position, value

        inner, log_jacobian = self._inner(points)
        log_pullback, position, value = map_lanes(one, inner)
        return _finite(log_pullback + log_jacobian), position, value

    def points(self, positions: Array) -> Array:
        """The inverse of the map."""
        inner = map_lanes(self.non_centring.inverse, positions)[0] if self.non_centring else positions
        inner = inner if self.proposal.centring is None else self.proposal.centring.inverse(inner)
        return times(self.proposal.inverse, inner - self.proposal.shift[:, None])

    def values(self, positions: Array) -> Array:
        """The flattened `fn`."""
        family = self.family
        if (fn := family.fn) is None:
            return positions
        return map_lanes(
            lambda x: jnp.asarray(family.values.flatten(fn(family.layout.unflatten(x), self.data))), positions
        )


def _finite(log_pullbacks: Array) -> Array:
    """A huge negative number only stands for -inf."""
    return jnp.where(abs(log_pullbacks) < 1e29, log_pullbacks, -jnp.inf)
