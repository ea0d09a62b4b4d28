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

from jaxsamplers.base.trees import Layout, pytree_dataclass, static
from jaxsamplers.maps.sample import Sample

_SHORTEST = 32  # entries of a series
_GAIN = 0.6  # cosines must leave less than this share of a leaf's divergence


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

    @classmethod
    def fit(cls, sample: Sample, layout: Layout, rng: np.random.Generator) -> "CosineBasis":
        """The leaves whose cosine coefficients are much closer to independent than their entries."""

        def dependence(part: Sample) -> float:
            return float(np.mean(np.log(part.points.std(axis=0) * part.gradients.std(axis=0) / _stein(part))))

        chosen, start = [], 0
        for shape in layout.shapes:
            series = Series(start, shape[0] if shape else 1, math.prod(shape[1:]))
            start = series.span.stop
            if series.length < _SHORTEST or not series.width:
                continue
            part, alone = Sample(*(rows[:, series.span] for rows in sample)), cls((series._replace(start=0),))
            # The first cosine is the mean, which helps exchangeable effects as much in any order.
            order = rng.permutation(series.length * series.width)
            shuffled = Sample(*(rows[:, order] for rows in part)).behind(alone)
            if dependence(part.behind(alone)) + 0.01 < _GAIN * min(dependence(part), dependence(shuffled)):
                chosen.append(series)
        return cls(tuple(chosen))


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


def _stein(sample: Sample) -> np.ndarray:
    """Minus each coordinate's covariance with its gradient, which would be 1 but for noise."""
    return np.clip(-np.mean((sample.points - sample.points.mean(axis=0)) * sample.gradients, axis=0), 0.5, 2)
