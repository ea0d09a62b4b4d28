"""What a fit is given."""

import functools
from typing import Any, NamedTuple

import numpy as np

_CACHED = 2**16  # numbers in an array


class Sample(NamedTuple):
    """Rows, chain by chain. The last quarter are held out, to judge what the others gave."""

    points: Any
    gradients: Any

    @property
    def cut(self) -> int:
        return 3 * len(self.points) // 4

    @property
    def training(self) -> "Sample":
        return Sample(self.points[: self.cut], self.gradients[: self.cut])

    @property
    def held_out(self) -> "Sample":
        return Sample(self.points[self.cut :], self.gradients[self.cut :])

    def behind(self, *layers: Any) -> "Sample":
        """A few rows at a time go through all the layers, and so stay in the cache."""
        layers, step = (
            tuple(layer for layer in layers if layer is not None),
            16 * max(_CACHED // self.points[:16].size, 1),
        )
        if len(self.points) <= 4 * step or not layers:
            return Sample(*functools.reduce(lambda rows, layer: layer.pull(*rows), layers, tuple(self)))
        pulled = Sample(*np.empty((2, *self.points.shape)))
        for rows in (slice(first, first + step) for first in range(0, len(self.points), step)):
            pulled.points[rows], pulled.gradients[rows] = Sample(self.points[rows], self.gradients[rows]).behind(
                *layers
            )
        return pulled

    @property
    def divergence(self) -> float:
        """From a standard normal. It averages lengths, since one draw in a neck would decide a mean of squares."""
        return float(np.nan_to_num(np.linalg.norm(self.points + self.gradients, axis=1).mean() ** 2, nan=np.inf))

    def repaired(self, chains: int) -> "Sample":
        """With gradients that have the mean 0, and the covariance -I with their coordinates (Stein's identities).

        Those fail at an edge of the support, or for a wrong derivative. Along the coordinates and the principal axes
        where they clearly do, this adds the linear term that restores them. The fit then goes by the draws' moments.
        """
        centred, (rows, size) = self.points - self.points.mean(axis=0), self.points.shape
        scale = np.sqrt(np.maximum(np.mean(centred**2, axis=0), 1e-300))
        points, gradients = centred / scale, self.gradients * scale
        repair = _repair(points, gradients, chains)
        # Half of the chains choose the axes. A sample is too narrow along its own shortest, which would look broken.
        if 1 < size <= rows // 4 and np.isfinite(gram := points[: rows // 2].T @ points[: rows // 2]).all():
            axes = np.linalg.eigh(gram)[1]
            repair = repair + _repair(points @ axes, (gradients - repair) @ axes, chains, chains // 2) @ axes.T
        return Sample(self.points, self.gradients - repair / scale) if repair.any() else self


def _repair(points: np.ndarray, gradients: np.ndarray, chains: int, first: int = 0) -> np.ndarray:
    """For centred rows, taking each column alone, as the chains from the `first` on show it."""
    misses = []
    for terms in (gradients, points * gradients + 1):
        means = terms.reshape(chains, -1, terms.shape[1])[first:].mean(axis=1)
        misses.append((means.mean(axis=0), means.std(axis=0) / np.sqrt(len(means))))
    (slope, slope_error), (miss, error) = misses
    # If the identity holds, 1 - miss is about a χ² over its degrees. That is skewed, so of many some are far too low.
    share, bar = np.maximum(1 - miss, 1e-300), 1 + np.sqrt(2 * np.log(len(miss)))
    deviance = 2 * (share / (error + 1e-300)) ** 2 * (share - 1 - np.log(share))
    broken = (abs(slope) > 6 * slope_error) | ((abs(miss) > 6 * error) & ~((deviance < bar**2) & (share > 2 * error)))
    repair = slope + miss * points / np.maximum(np.mean(points**2, axis=0), 1e-300)
    return np.where(broken, repair, 0.0)
