"""Where the chains of a batch begin."""

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch.model import Subject
from jaxsamplers.base.trees import as_float


class Starts:
    """Each method gives positions with an axis for the data sets, one for the coordinates and one for the chains."""

    def __init__(self, subject: Subject, rng: np.random.Generator) -> None:
        settings = SETTINGS.batch
        layout, self.start = subject.layout, subject.layout.flatten(subject.position).astype(np.float64)
        self.has_prior, self.pool = subject.prior is not None, np.full((settings.pool, layout.size), np.nan)
        if subject.prior is not None:
            leaves = layout.treedef.flatten_up_to(subject.prior(rng, settings.pool))
            self.pool = np.hstack([np.reshape(leaf, (settings.pool, -1)) for leaf in leaves])

    def _far(self, rng: np.random.Generator, count: int, lanes: int) -> np.ndarray:
        """From the prior, or where there is none from a scatter about the start at every scale."""
        drawn = self.pool[rng.integers(SETTINGS.batch.pool, size=(count, lanes))]
        if np.isfinite(drawn).all():
            return drawn
        scatter = self.start + rng.standard_normal(drawn.shape) * 100 ** rng.random((count, lanes, 1)) / 4
        return np.where(np.isfinite(drawn), drawn, scatter)

    def first(self, rng: np.random.Generator, count: int, lanes: int) -> np.ndarray:
        """The initial position, points ever further from it, and half from `_far`."""
        positions, near = self._far(rng, count, lanes), lanes // 2
        radii = np.concatenate([[0], np.geomspace(0.02, 2, near - 1)])[:, None] * np.maximum(1e-3 * abs(self.start), 1)
        positions[:, :near] = self.start + radii * rng.uniform(-1, 1, (count, *radii.shape))
        return as_float(positions.swapaxes(1, 2))

    def searching(self, rng: np.random.Generator, chains: np.ndarray) -> np.ndarray:
        """From `_far`, some of them widened. A quarter are about each data set's `chains`, or mirror them."""
        (count, size, lanes), centre, spread = chains.shape, chains.mean(axis=2)[:, None], chains.std(axis=2)[:, None]
        positions, near = self._far(rng, count, lanes), lanes // 4
        offsets = rng.standard_normal((count, near, size)) * (5 if self.has_prior else 30) ** rng.random(
            (count, near, 1)
        )
        positions[:, :near] = centre + 2 * spread * offsets
        # Data can put a mode where the prior has little mass.
        middle = np.median(positions[:, near:], axis=1, keepdims=True)
        positions[:, -near:] = middle + SETTINGS.batch.wider * (positions[:, -near:] - middle)
        positions[:, :1] = np.where(rng.random((count, 1, size)) < 0.75, -centre, centre)
        return as_float(positions.swapaxes(1, 2))
