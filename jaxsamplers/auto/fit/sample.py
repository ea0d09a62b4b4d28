"""What a fit is given."""

from typing import Any, NamedTuple

import numpy as np


class Sample(NamedTuple):
    """Rows, chain by chain. The last quarter are held out, to judge what the others gave."""

    points: np.ndarray
    gradients: np.ndarray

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
        sample = self
        for layer in layers:
            sample = sample if layer is None else Sample(*layer.pull(*sample))
        return sample

    @property
    def divergence(self) -> float:
        """From a standard normal. It averages lengths, since one draw in a neck would decide a mean of squares."""
        return float(np.nan_to_num(np.linalg.norm(self.points + self.gradients, axis=1).mean() ** 2, nan=np.inf))

    def repaired(self, chains: int) -> "Sample":
        """With gradients that have the mean 0, and the covariance -1 with their coordinates.

        Those identities fail at an edge of the support, or for a wrong derivative. Where they clearly do, this adds
        the linear term that restores them, and so the fit falls back on the draws' moments.
        """
        centred = self.points - self.points.mean(axis=0)
        misses = []
        for terms in (self.gradients, centred * self.gradients + 1):
            means = terms.reshape(chains, -1, terms.shape[1]).mean(axis=1)
            misses.append((means.mean(axis=0), means.std(axis=0) / np.sqrt(chains)))
        broken = np.any([abs(miss) > 6 * error for miss, error in misses], axis=0)
        if not broken.any():
            return self
        repair = misses[0][0] + misses[1][0] * centred / np.maximum(np.mean(centred**2, axis=0), 1e-300)
        return Sample(self.points, self.gradients - broken * repair)
