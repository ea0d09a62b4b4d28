"""Looking at a target ever more closely, along segments between pairs of points."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

#: Log-densities and gradients at the rows of an array.
Evaluate: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

PIECES = 7  # with its ends, a stretch is evaluated at 8 points
ZOOMS = 5


class Stretches:
    """A stretch of each of `count` segments, cut into pieces. At first it is the whole segment."""

    def __init__(self, points: np.ndarray, count: int) -> None:
        self.starts, ends = np.split(points[: 2 * count, None], 2)
        self.along = ends - self.starts
        self.low, self.piece = np.zeros(count), 1 / PIECES  # as shares of a segment

    def read(self, evaluate: Evaluate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions, log-densities and gradients at the ends of the pieces, with a row for a segment."""
        shares = self.low[:, None] + self.piece * np.arange(PIECES + 1)
        grid = self.starts + shares[..., None] * self.along
        values, gradients = evaluate(grid.reshape(-1, grid.shape[-1]))
        return grid, values.reshape(shares.shape), gradients.reshape(grid.shape)

    def zoom(self, chosen: np.ndarray) -> None:
        """Narrow each stretch to one of its pieces."""
        self.low, self.piece = self.low + self.piece * chosen, self.piece / PIECES
