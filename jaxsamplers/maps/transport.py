"""The whole map from a standard normal to a target, and one such map for each of several modes."""

import dataclasses
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base.trees import as_float, pytree_dataclass
from jaxsamplers.maps.affine import Affine, Product
from jaxsamplers.maps.bend import Bend, Crown
from jaxsamplers.maps.crossed import Crossed
from jaxsamplers.maps.sites import Sites
from jaxsamplers.maps.stretch import Stretch
from jaxsamplers.maps.sway import Sway
from jaxsamplers.maps.ties import ReversedTies, Ties
from jaxsamplers.maps.waves import Waves

Map = TypeVar("Map")
#: From this dimension up, a layer that is not used costs more to run than a second program does to compile.
LARGE = 2000


def _lean(transport: "Transport") -> "Transport":
    """The same fitted map, without the costly layers that it does not use."""
    idle: dict[str, Any] = {}
    if transport.bend and not transport.bend.select.any():
        idle |= {"crown": None, "bend": None}
    if transport.stretch and (transport.stretch.coefficients == Stretch.identity(1).coefficients).all():
        idle |= {"stretch": None}
    return dataclasses.replace(transport, **idle)


def for_device(tree: Map) -> Map:
    """A fitted map, with its real numbers in the working precision."""
    if isinstance(tree, Transport) and len(tree.affine.shift) >= LARGE:
        tree = cast(Map, _lean(tree))
    return jax.tree.map(lambda leaf: leaf if leaf.dtype.kind == "i" else as_float(leaf), tree)


def for_chains(tree: Map) -> Map:
    """The same, with a `Product` for the affine layer of a single map. That has no forward-mode derivative."""
    if isinstance(tree, Transport) and isinstance(tree.affine, Affine):
        tree = cast(Map, dataclasses.replace(tree, affine=cast(Affine, Product.of(tree.affine))))
    return for_device(tree)


class _IfUsed(NamedTuple):
    crown: Crown
    bend: Bend

    def forward(self, point: Array) -> tuple[Array, Array]:
        def bent() -> tuple[Array, Array]:
            crowned, first = self.crown.forward(point)
            image, second = self.bend.forward(crowned)
            return image, first + second

        return jax.lax.cond(jnp.any(self.bend.select), bent, lambda: (point, jnp.zeros((), point.dtype)))


@pytree_dataclass
class Transport:
    """The layers, from the normal's side. Their numbers are traced, so a refit compiles nothing."""

    stretch: Stretch
    affine: Affine
    ties: Ties
    crown: Crown
    bend: Bend
    waves: Waves
    sites: Sites | None
    sway: Sway | None = None  # between the affine layer and the ties
    crossed: Crossed | None = None  # in place of the bend

    @property
    def inner(self) -> tuple[Any, ...]:
        """All the layers but the sites, in order."""
        return self.stretch, self.affine, self.sway, self.ties, self.crown, self.bend, self.crossed, self.waves

    def forward(self, point: Array) -> tuple[Array, Array]:
        """The user's flattened position at a point, and the log Jacobian."""
        total: Any = 0.0
        for layer in (*self.inner, self.sites):
            if layer is not None:
                point, log_jacobian = layer.forward(point)
                total = total + log_jacobian
        return point, total

    def glance(self, point: Array) -> tuple[Array, Array]:
        """`forward` where no derivative is wanted, which can pass over an idle bend as it runs."""
        if self.bend is None:
            return self.forward(point)
        layers: dict[str, Any] = {"crown": None, "bend": _IfUsed(self.crown, self.bend)}
        return dataclasses.replace(self, **layers).forward(point)

    def choose(self, uniform: Array) -> Array:
        """A mode for a replicate to run in."""
        return jnp.int32(0)

    def place(self, point: Array, mode: Array) -> tuple[Array, Array]:
        """The position, and the log of what multiplies its density to give that of the point in this mode."""
        return dataclasses.replace(self, ties=ReversedTies(*self.ties)).forward(point)


@pytree_dataclass
class Atlas:
    """A map for each mode. Gaussians divide the target between them, so that together they cover it exactly once.

    Every array has a leading axis for the modes.
    """

    charts: Transport
    gaussians: Affine  # in the user's coordinates
    shares: Any  # of the replicates. Padding has none.

    def choose(self, uniform: Array) -> Array:
        edges = jnp.cumsum(self.shares)
        return jnp.sum(uniform * edges[-1] >= edges[:-1], dtype=jnp.int32)

    def place(self, point: Array, mode: Array) -> tuple[Array, Array]:
        position, log_jacobian = jax.tree.map(lambda leaf: jnp.asarray(leaf)[mode], self.charts).forward(point)
        log_normals = jax.vmap(Affine.log_normal, (0, None))(self.gaussians, position)
        # The mode's part of the density, over the chance that a replicate is given to it.
        return position, log_jacobian + log_normals[mode] - jax.nn.logsumexp(log_normals + jnp.log(self.shares))
