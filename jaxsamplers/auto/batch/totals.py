"""Blocks of replicates, merged in float64, for all the data sets of a wave at once. Compare `results/sums.py`."""

import numpy as np

from jaxsamplers.adaptation.replicates import Block, Draws
from jaxsamplers.auto.batch.launching import put_rows, rows_of


def _moved(block: Block, log_scale: np.ndarray, centre: np.ndarray) -> Block:
    """The same sums, for weights on another scale and values about another centre."""
    factor, shift = np.exp(block.log_scale - log_scale), block.centre - centre
    weight, squared, each = block.weight[:, None], block.weight_squared[:, None], factor[:, None]
    return block._replace(
        log_scale=log_scale,
        weight=factor * block.weight,
        weight_squared=factor**2 * block.weight_squared,
        centre=centre,
        total=each * (block.total + shift * weight),
        total_squared=each**2 * (block.total_squared + shift * (2 * block.cross + shift * squared)),
        cross=each**2 * (block.cross + shift * squared),
        square=each * (block.square + shift * (2 * block.total + shift * weight)),
        largest=each * block.largest,
    )


class Totals:
    """The sums are kept about the mean so far. Each property has a leading axis for the data sets."""

    def __init__(self, count: int, dimension: int, quantities: int, draws: int, dtype: np.dtype) -> None:
        self.sums = Block(*np.zeros((4, count)), *np.zeros((6, count, quantities)), *np.zeros((2, count)))
        positions, values = (np.zeros((count, draws, size), dtype) for size in (dimension, quantities))
        self.draws = Draws(positions, values, np.zeros((count, draws), int))
        self.clear(np.arange(count))

    def clear(self, rows: np.ndarray) -> None:
        for part in self.sums:
            part[rows] = 0
        self.sums.log_scale[rows] = -1e29

    def add(self, rows: np.ndarray, block: Block, draws: Draws, rng: np.random.Generator) -> None:
        old, new = rows_of(self.sums, rows), Block(*(np.asarray(part, np.float64) for part in block))
        log_scale = np.maximum(old.log_scale, new.log_scale)
        ours, theirs = (part.weight * np.exp(part.log_scale - log_scale) for part in (old, new))
        share = np.nan_to_num(theirs / (ours + theirs))[:, None]
        means = [part.centre + part.total / np.maximum(part.weight, 1e-300)[:, None] for part in (old, new)]
        centre = np.where(share == 1, means[1], means[0] + share * (means[1] - means[0]))
        old, new = _moved(old, log_scale, centre), _moved(new, log_scale, centre)
        merged = Block(*map(np.add, old, new))
        put_rows(
            self.sums,
            rows,
            merged._replace(log_scale=log_scale, centre=centre, largest=np.maximum(old.largest, new.largest)),
        )
        # Each kept draw is from the new block with the chance that is its share of the weight.
        which, slot = np.nonzero(rng.random(draws.owners.shape) < share)
        fresh = draws._replace(owners=draws.owners + old.replicates[:, None].astype(int))
        put_rows(self.draws, (rows[which], slot), rows_of(fresh, (which, slot)))

    @property
    def variance(self) -> np.ndarray:
        return np.asarray(self.sums.square / self.sums.weight[:, None])

    @property
    def stderr(self) -> np.ndarray:
        count = self.sums.replicates[:, None]
        return np.asarray(
            np.sqrt(np.maximum(self.sums.total_squared, 0) * count / (count - 1)) / self.sums.weight[:, None]
        )

    @property
    def ess(self) -> np.ndarray:
        """NaN for a constant."""
        return np.where(self.variance > 0, self.variance / self.stderr**2, np.nan)

    @property
    def weight_ess(self) -> np.ndarray:
        return np.nan_to_num(self.sums.weight**2 / self.sums.weight_squared)

    @property
    def dominance(self) -> np.ndarray:
        """The greatest share of a squared error that one replicate holds. The heaviest one has the weight 1."""
        shares = np.where(self.variance > 0, self.sums.largest**2 / self.sums.total_squared, 0)
        return np.asarray(np.maximum(shares.max(axis=1), 1 / self.sums.weight_squared))

    @property
    def log_mean_weight(self) -> np.ndarray:
        return np.asarray(self.sums.log_scale + np.log(self.sums.weight / self.sums.replicates))

    @property
    def log_mean_weight_stderr(self) -> np.ndarray:
        return np.asarray(
            np.sqrt(np.maximum(self.sums.replicates / self.weight_ess - 1, 0) / (self.sums.replicates - 1))
        )
