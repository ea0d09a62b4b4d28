"""What the chains saw in one round."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.base.names import column_blocks
from jaxsamplers.maps.marginal import Marginal
from jaxsamplers.maps.sample import Sample
from jaxsamplers.maps.transport import Transport
from jaxsamplers.restore.jumps.annealed import QUARTER_TURN


class Walk(NamedTuple):
    """Each array has an axis of transitions, and then one of chains."""

    points: np.ndarray  # behind the map
    positions: np.ndarray
    gradients: np.ndarray
    log_ratios: np.ndarray  # of the density behind the map, over the standard normal
    logdensities: np.ndarray

    @classmethod
    def join(cls, walks: Sequence["Walk"]) -> "Walk":
        return cls(*map(np.concatenate, zip(*walks, strict=True)))

    @property
    def log_pullbacks(self) -> np.ndarray:
        return self.log_ratios - np.einsum("...i,...i", self.points, self.points, dtype=float) / 2

    def part(self, transitions: slice | np.ndarray) -> "Walk":
        return Walk(*(array[transitions] for array in self))

    def chains(self, indices: np.ndarray) -> "Walk":
        return Walk(*(array[:, indices] for array in self))

    def sample(self) -> Sample:
        """Of as many transitions, evenly spaced, as a fit has the memory for."""
        most = max(SETTINGS.fitting.most_numbers // self.positions[0].size, 2)
        some = np.unique(np.linspace(0, len(self.positions) - 1, min(most, len(self.positions))).round().astype(int))
        rows = (np.array(array[some].swapaxes(0, 1), float, order="C") for array in (self.positions, self.gradients))
        return Sample(
            *(np.nan_to_num(part.reshape(-1, part.shape[-1]), copy=False, posinf=0.0, neginf=0.0) for part in rows)
        )


class Mode(NamedTuple):
    """A region that the chains move about in freely, with its map and the kernel that suits that."""

    transport: Transport
    linear: Transport  # without the conditional and marginal layers, which do not hold far from the draws
    walk: Walk  # the last, behind `transport`
    step: float
    leapfrogs: int
    values: Any = None  # of `fn` on the walk, once the map is final
    thinning: int = 1  # transitions between the draws of the walk
    log_mass: float = 0.0  # a first guess
    overlaps: bool = False  # It is no mode of its own: chains leave it for another map's mass.

    @property
    def without_marginal(self) -> Transport:
        """The whole map but for its marginal transform, which is the first layer to fail beyond the draws."""
        return dataclasses.replace(self.transport, marginal=Marginal.identity(len(self.transport.affine.shift)))

    @property
    def block(self) -> int:
        """The leapfrog steps of a level of annealing. A quarter turn is enough to forget a quadratic."""
        return min(math.ceil(QUARTER_TURN / self.step - 0.25), self.leapfrogs)


def autocorrelation_time(series: np.ndarray) -> np.ndarray:
    """The transitions that are worth one independent draw, for each column of an array laid out like a walk's."""
    return np.concatenate([_times(block) for block in column_blocks(series)])


def _times(series: np.ndarray) -> np.ndarray:
    variance = series.var(axis=(0, 1))
    times, active = np.ones(series.shape[2]), np.flatnonzero(variance > 0)
    lag, correlation = 0, np.zeros(len(active))
    for lag in range(1, len(series) // 2 + 1):
        part = series[:, :, active]
        correlation = 1 - np.mean((part[lag:] - part[:-lag]) ** 2, axis=(0, 1)) / (2 * variance[active])
        times[active] += 2 * np.maximum(correlation, 0)
        active, correlation = (
            active[correlation > SETTINGS.chains.forgotten],
            correlation[correlation > SETTINGS.chains.forgotten],
        )
        if not len(active):
            break
    # What has not been forgotten by then is taken to go on fading at its mean rate.
    times[active] += 2 * correlation * lag / -np.log(np.minimum(correlation, 0.99))
    return times
