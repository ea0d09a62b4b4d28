"""A model's own hierarchy, which opens its funnels exactly.

A site with the prior location l and scale s is drawn as if it also had a reading of precision a, whose product with a
is b: from the normal with precision 1 / s² + a and mean (l / s² + b) / (1 / s² + a). With a = 0 that is the
non-centred form, and as a grows it becomes the centred one (compare Gorinova, Moore and Hoffman 2020, and Ambrogioni
et al. 2021). Any a and b give a valid change of variables, whatever the site's true law.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base.tracing import Pinned
from jaxsamplers.base.trees import Layout, as_float, pytree_dataclass, static


class Prior(NamedTuple):
    """Where a site's unconstrained value lies, given the sites before it."""

    location: Any
    scale: Any
    joint: bool = False  # `scale` is a lower-triangular root over the last axis.


Visit: TypeAlias = Callable[[str, Prior | None], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Hierarchical:
    """A log-density on a dict of sites, which knows how their priors depend on one another.

    `walk(visit)` goes through the sites in the model's order. It gets each one's unconstrained value from
    `visit(name, prior)`, where the prior is None for a site that is to be left as it is.
    """

    logdensity: Callable[..., Any]
    walk: Callable[[Visit], None]

    def __call__(self, position: dict[str, Any]) -> Any:
        return self.logdensity(position)


class Folded(NamedTuple):
    """A point before the layer, and what the fit needs to know of it. All are flat."""

    point: Any
    gradient: Any
    value: Any  # the point after the layer
    variance: Any  # what the layer gives each coordinate
    data_slope: Any  # the gradient in `value`, less the prior's part. Both are zero where the layer has no reading.


class _Apart:
    """The normal that a site of independent entries is given."""

    def __init__(self, prior: Prior, precision: Array, information: Array) -> None:
        self.prior, variance = prior, prior.scale * prior.scale
        share = 1 / (1 + precision * variance)
        self.mean, self.spread = share * (prior.location + information * variance), prior.scale * jnp.sqrt(share)

    def value(self, source: Array) -> Array:
        return self.mean + self.spread * source

    def source(self, value: Array) -> Array:
        return (value - self.mean) / self.spread

    def data_slope(self, value: Array, pulled: Array) -> Array:
        return pulled / self.spread + (value - self.prior.location) / (self.prior.scale * self.prior.scale)


class _Joint:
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

    def data_slope(self, value: Array, pulled: Array) -> Array:
        return _solve(self.outer, _times(self.inner, pulled) + _solve(self.outer, value - self.location), "T")


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _solve(lower: Array, vectors: Array, turned: str = "N") -> Array:
    return jax.scipy.linalg.solve_triangular(lower, vectors[..., None], turned, lower=True)[..., 0]


@pytree_dataclass
class Sites:
    function: Pinned = static()  # of a `Hierarchical`
    layout: Layout = static()
    precision: Any  # a
    information: Any  # b

    @classmethod
    def non_centred(cls, function: Pinned, layout: Layout) -> "Sites | None":
        """None for a log-density that says nothing of its hierarchy."""
        zero = np.zeros(layout.size)
        return cls(function, layout, zero, zero) if isinstance(function.function, Hierarchical) else None

    def _walk(self, visit: Visit) -> None:
        assert isinstance(self.function.function, Hierarchical)
        self.function.function.walk(visit)

    def _normal(self, name: str, prior: Prior) -> "_Apart | _Joint":
        readings = (self.layout.unflatten(part)[name] for part in (self.precision, self.information))
        return (_Joint if prior.joint else _Apart)(prior, *readings)

    def forward(self, point: Array) -> tuple[Array, Array]:
        values, log_jacobians = self.layout.unflatten(point), []

        def visit(name: str, prior: Prior | None) -> Array:
            if prior is not None:
                normal = self._normal(name, prior)
                values[name] = normal.value(values[name])
                log_jacobians.append(jnp.log(normal.spread).sum())
            return values[name]

        self._walk(visit)
        return self.layout.flatten(values), sum(log_jacobians, jnp.zeros((), point.dtype))

    def fold(self, image: Array, gradient: Array) -> Folded:
        """`pull` for one point. It is traced, since it runs the model."""
        values, sources = self.layout.unflatten(image), self.layout.unflatten(image)
        normals = {}

        def visit(name: str, prior: Prior | None) -> Array:
            if prior is not None:
                normals[name] = self._normal(name, prior)
                sources[name] = normals[name].source(values[name])
            return values[name]

        self._walk(visit)
        point = self.layout.flatten(sources)
        (pulled,) = jax.vjp(self.forward, point)[1]((gradient, jnp.asarray(as_float(1))))
        variances, slopes = (self.layout.unflatten(jnp.zeros_like(image)) for _ in range(2))
        for name, normal in normals.items():
            variances[name], slopes[name] = (
                normal.spread**2,
                normal.data_slope(values[name], self.layout.unflatten(pulled)[name]),
            )
        return Folded(point, pulled, image, self.layout.flatten(variances), self.layout.flatten(slopes))
