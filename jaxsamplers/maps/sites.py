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
    joint: bool = False  # `scale` is a lower-triangular root over the last axis. Such a site is always non-centred.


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

    def _normal(self, name: str, prior: Prior) -> tuple[Array, Array]:
        """The mean and standard deviation that a site is given."""
        precision, information = (self.layout.unflatten(part)[name] for part in (self.precision, self.information))
        variance = prior.scale * prior.scale
        share = 1 / (1 + precision * variance)
        return share * (prior.location + information * variance), prior.scale * jnp.sqrt(share)

    def forward(self, point: Array) -> tuple[Array, Array]:
        values, log_jacobians = self.layout.unflatten(point), []

        def visit(name: str, prior: Prior | None) -> Array:
            if prior is not None and prior.joint:
                spread = jnp.diagonal(prior.scale, axis1=-2, axis2=-1)
                values[name] = prior.location + jnp.sum(prior.scale * values[name][..., None, :], axis=-1)
            elif prior is not None:
                mean, spread = self._normal(name, prior)
                values[name] = mean + spread * values[name]
            if prior is not None:
                log_jacobians.append(jnp.log(spread).sum() * (values[name].size // spread.size))
            return values[name]

        self._walk(visit)
        return self.layout.flatten(values), sum(log_jacobians, jnp.zeros((), point.dtype))

    def fold(self, image: Array, gradient: Array) -> Folded:
        """`pull` for one point. It is traced, since it runs the model."""
        values, sources = self.layout.unflatten(image), self.layout.unflatten(image)
        spreads, slopes = (self.layout.unflatten(jnp.zeros_like(image)) for _ in range(2))

        def visit(name: str, prior: Prior | None) -> Array:
            if prior is not None and prior.joint:
                root = jnp.broadcast_to(prior.scale, (*values[name].shape, values[name].shape[-1]))
                offset = (values[name] - prior.location)[..., None]
                sources[name] = jax.scipy.linalg.solve_triangular(root, offset, lower=True)[..., 0]
            elif prior is not None:
                mean, spreads[name] = self._normal(name, prior)
                sources[name] = (values[name] - mean) / spreads[name]
                slopes[name] = (prior.location - values[name]) / (prior.scale * prior.scale)
            return values[name]

        self._walk(visit)
        point, spread = self.layout.flatten(sources), self.layout.flatten(spreads)
        (pulled,) = jax.vjp(self.forward, point)[1]((gradient, jnp.asarray(as_float(1))))
        data_slope = jnp.where(spread > 0, pulled / spread - self.layout.flatten(slopes), 0.0)
        return Folded(point, pulled, image, spread * spread, data_slope)
