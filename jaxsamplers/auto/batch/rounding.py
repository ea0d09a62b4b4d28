"""Holding a batch's log-densities to a plain evaluation in float64."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch.groups import Group, working
from jaxsamplers.auto.batch.launching import Launcher
from jaxsamplers.auto.batch.tuning import Tuned
from jaxsamplers.base.trees import PyTree, float_dtype
from jaxsamplers.targets.family import Family

_COMPARED = 16  # positions
_ARTEFACT, _RISE = 2.0, 0.1  # changes in log-density: one that rounding alone must not make, and one to test a slope by


def _plainly(family: Family, data: PyTree, positions: Array) -> Array:
    return jax.vmap(lambda position: family.logdensity(family.layout.unflatten(position), data), 1)(positions)


class Rounding(NamedTuple):
    """For each data set: what the working precision adds to the log evidence, its error, and whether that will do."""

    offset: Any
    error: Any
    resolved: Any


class Reference:
    """For the data sets of one wave. A model that cannot run in float64 has none, and is judged by its size alone."""

    def __init__(self, group: Group, members: np.ndarray, device: Any, rng: np.random.Generator) -> None:
        self._rng = rng
        self._launch: Launcher | None = None
        with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
            if device.platform != "tpu":
                self._launch = Launcher(group.family(), working(group.take(members)), (device,))

    def _at(self, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        assert self._launch is not None
        count, size, lanes = positions.shape
        parts = positions.reshape(count, size, -1, _COMPARED).swapaxes(1, 2).reshape(-1, size, _COMPARED)
        with jax.enable_x64(True):
            program = self._launch.program(_plainly, hasty=True)
            return np.reshape(
                self._launch(program, np.repeat(rows, lanes // _COMPARED), parts.astype(float)), (count, lanes)
            )

    def confirm(self, rows: np.ndarray, positions: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Which of the log-densities are no artefact of terms that cancel, or of a neck too narrow to resolve.

        Each must hardly change on a move of a few units in the last place, and follow its gradient on a longer one.
        """
        if self._launch is None:
            return np.ones(values.shape, bool)
        units, positions = np.spacing(abs(positions)), positions.astype(np.float64)
        nudges = self._rng.integers(-8, 9, positions.shape) * units
        sizes, gradients = np.maximum(abs(positions), 1), np.nan_to_num(gradients.astype(np.float64))
        steps = np.where(gradients < 0, -1, 1) * np.minimum(_RISE / (len(nudges[0]) * abs(gradients)), 1e-3 * sizes)
        near, below, above = (self._at(rows, positions + move) for move in (nudges, -steps, steps))
        expected = np.sum(steps * gradients, axis=1)
        follows = ~(abs((above - below) / 2 - expected) > expected / 2 + 1e-4) | ~np.isfinite(above + below)
        # A gradient that is wrong at most of the chains says nothing of any.
        return np.asarray((abs(near - values) < _ARTEFACT) & (follows | (follows.mean(axis=1, keepdims=True) < 0.5)))

    def rounding(self, tuned: Tuned, rows: np.ndarray) -> Rounding:
        positions, values = tuned.chains.positions[rows, :, :_COMPARED], tuned.logdensities[rows, :_COMPARED]
        errors = np.zeros(values.shape) if self._launch is None else values - self._at(rows, positions)
        noise = np.maximum(errors.std(axis=1), np.spacing(abs(values.mean(axis=1)).astype(float_dtype())) / 2)
        grid = np.max(np.spacing(abs(positions).max(axis=2)) / positions.std(axis=2), axis=1)
        resolved = (np.maximum(noise, grid) < SETTINGS.batch.rounding) & (abs(errors.mean(axis=1)) < 1)
        return Rounding(errors.mean(axis=1), errors.std(axis=1) / np.sqrt(_COMPARED), resolved)
