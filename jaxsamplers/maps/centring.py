"""Partial centring of effects that a model writes in the non-centred form, as a scale times standard normals.

Let the effect be θ = s u, with s = exp(ℓ), and let its data amount to a reading of precision a, whose product with a is
b. Given ℓ, u is then normal with variance w = 1 / (1 + a s²) and mean b s w. Compare `maps/non_centring.py`.
A model does not say which scale multiplies which effects, so each scalar is tried for each vector.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.maps.readings import Folded, readings
from jaxsamplers.targets.family import Family

_MOST_SCALES = 12
_SMALL = 2  # entries of a leaf that may hold scales, and not effects
_GAIN = 0.2  # in the log of the product of the spreads of draws and gradients, which a scale must bring


def candidates(family: Family) -> tuple[np.ndarray, list[slice]]:
    """The coordinates that may be log scales, and the spans that may be effects. Both are empty if either is."""
    layout, scales, effects = family.layout, [], []
    indices = layout.unflatten(np.arange(layout.size))
    centred = [indices[name] for _, name, _ in family.priors.output] if family.priors else []
    for leaf in jax.tree.leaves(indices):
        if leaf.size <= _SMALL:
            scales += leaf.ravel().tolist()
        elif not any(leaf is other for other in centred):
            effects.append(slice(int(leaf.min()), int(leaf.max()) + 1))
    return (np.array(scales[-_MOST_SCALES:]), effects) if scales and effects else (np.zeros(0, int), [])


class Centring(NamedTuple):
    """Each field has an entry for each coordinate. With a and b both 0 that one is left as it is."""

    scale: Any  # the coordinate of its ℓ
    precision: Any
    information: Any

    def _normal(self, columns: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation. A scale itself is not moved, so either side's columns will do."""
        scale = jnp.exp(jnp.clip(columns[self.scale], -15, 15))
        variance = 1 / (1 + self.precision[:, None] * scale * scale)
        return self.information[:, None] * scale * variance, jnp.sqrt(variance)

    def forward(self, columns: Array) -> tuple[Array, Array]:
        mean, spread = self._normal(columns)
        return mean + spread * columns, jnp.log(spread).sum(axis=0)

    def inverse(self, columns: Array) -> Array:
        mean, spread = self._normal(columns)
        return (columns - mean) / spread

    def pull(self, columns: Array, gradients: Array) -> tuple[Array, Array, Array]:
        """The columns and their gradients behind this layer, and its log Jacobian."""
        (_, log_jacobian), back = jax.vjp(self.forward, sources := self.inverse(columns))
        return sources, back((gradients, jnp.ones_like(log_jacobian)))[0], log_jacobian


def fit(family: Family, columns: Array, gradients: Array, kept: Array) -> Centring:
    """To the columns that are `kept`."""
    (scales, effects), size, weights = candidates(family), len(columns), kept / kept.sum()
    columns, gradients = jnp.where(kept, columns, 0), jnp.where(kept, gradients, 0)

    def log_spread(rows: Array) -> Array:
        return jnp.log(jnp.where(kept, rows - (rows @ weights)[:, None], 0) ** 2 @ weights) / 2

    def tried(scale: Array, span: slice) -> tuple[Array, Array, Array]:
        points, slopes = (jnp.concatenate([rows[scale][None], rows[span]]) for rows in (columns, gradients))
        factor = jnp.exp(jnp.clip(points[0], -15, 15))
        variance = jnp.broadcast_to(kept * factor**2, points[1:].shape)
        data = Folded(None, None, (factor * points[1:]).T, variance.T, ((slopes[1:] + points[1:]) / factor).T, None)
        fields = readings(data, lambda rows: jnp.exp(2 * points[0] @ weights), jnp)
        sources, pulled, _ = Centring(jnp.zeros(len(points), int), *(jnp.pad(part, (1, 0)) for part in fields)).pull(
            points, slopes
        )
        gain = jnp.sum(log_spread(points) + log_spread(slopes) - log_spread(sources) - log_spread(pulled))
        return jnp.nan_to_num(gain, nan=-np.inf), *fields

    layer = Centring(jnp.zeros(size, np.int32), *jnp.zeros((2, size), columns.dtype))
    for span in effects:
        gains, *fields = jax.vmap(lambda at, span=span: tried(at, span))(scales)
        chosen = (
            jnp.asarray(scales, np.int32)[best := gains.argmax()],
            *(part[best] * (gains[best] > _GAIN) for part in fields),
        )
        layer = Centring(*(old.at[span].set(jnp.nan_to_num(new)) for old, new in zip(layer, chosen, strict=True)))
    return layer
