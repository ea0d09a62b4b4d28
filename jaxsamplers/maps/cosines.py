"""Cosines in place of the entries of a series.

Neighbours in a latent time series are tied together, in more directions than a low rank can hold. Its cosine
coefficients are nearly independent, whether the model is written in states or in innovations.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsamplers.base.trees import pytree_dataclass, static


class Series(NamedTuple):
    """A leaf of the flat position, with time on its first axis."""

    start: int
    length: int
    width: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.length * self.width)


@pytree_dataclass
class CosineBasis:
    """An orthogonal map: the inverse of the discrete cosine transform of each series."""

    series: tuple[Series, ...] = static(default=())

    def forward(self, point: Array) -> tuple[Array, float]:
        for series in self.series:
            states = _from_cosines(point[series.span].reshape(series.length, series.width))
            point = jnp.concatenate([point[: series.start], states.reshape(-1), point[series.span.stop :]])
        return point, 0.0

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        rows = image.shape[:-1]
        for series in self.series:
            states = image[..., series.span].reshape(*rows, series.length, series.width)
            cosines = (scipy if xp is np else jax.scipy).fft.dct(states, axis=-2, norm="ortho").reshape(*rows, -1)
            image = xp.concatenate([image[..., : series.start], cosines, image[..., series.span.stop :]], axis=-1)
        return image, 0.0

    def pull(self, points: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.inverse(points, np)[0], self.inverse(gradients, np)[0]


def _from_cosines(cosines: Array) -> Array:
    """The inverse transform along the first axis, by one real FFT of the same length (Makhoul 1980)."""
    length = len(cosines)
    low = np.arange(length // 2 + 1)
    twiddle = math.sqrt(length / 2) * np.exp(0.5j * np.pi * low / length)
    twiddle[0] *= math.sqrt(2)
    mirrored = jnp.concatenate([jnp.zeros_like(cosines[:1]), cosines[::-1][: length // 2]])
    spectrum = jnp.asarray(twiddle[:, None]) * (cosines[: len(low)] - 1j * mirrored)
    folded = jnp.fft.irfft(spectrum, length, axis=0)
    # The even entries come first, and then the odd ones backwards.
    half = (length + 1) // 2
    return jnp.stack([folded[:half], folded[::-1][:half]], axis=1).reshape(2 * half, -1)[:length]
