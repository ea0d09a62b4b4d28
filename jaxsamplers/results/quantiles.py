"""Quantiles of draws, with error bars from the independence of the replicates that gave them.

The share of draws under a quantile is a mean, whose error comes from its sums over replicates. The quantiles at the
ends of that share's interval then bound the quantile itself (Woodruff 1952), so no density has to be estimated.
"""

from typing import Any

import numpy as np

FEWEST_BEYOND = 5  # draws that a quantile must expect on its outer side
_BLOCKS = 20  # of consecutive draws, which stand in for replicates that are not known
_Z = 1.96


def as_probabilities(value: Any) -> np.ndarray:
    levels = np.asarray(value)
    if levels.dtype.kind not in "iuf" or levels.ndim > 1 or not levels.size:
        raise TypeError(f"probabilities must be a number or a list of numbers, not {value!r}")
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"each probability must be strictly between 0 and 1, but they are {levels.tolist()}")
    return levels.astype(np.float64)


def needed(levels: np.ndarray) -> int:
    """The fewest draws that support these quantiles."""
    return int(np.ceil(FEWEST_BEYOND / np.minimum(levels, 1 - levels).min() - 1e-6))


def _at(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each sorted column's quantile at a level of its own."""
    place = np.clip(levels * len(ordered) - 0.5, 0, len(ordered) - 1)
    low, high = (ordered[ends(place).astype(int), np.arange(ordered.shape[1])] for ends in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return np.where(low == high, low, low + (high - low) * (place % 1))


def of_columns(values: np.ndarray, owners: np.ndarray | None, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles and their standard errors, with a row for each level. `owners` is in order."""
    count = len(values)
    if owners is None or owners[0] == owners[-1]:
        owners = np.arange(count) * min(_BLOCKS, count) // count
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    ordered, broken, found = np.sort(values, axis=0), np.isnan(values).any(axis=0), []
    for level in levels:
        quantile = _at(ordered, np.full(values.shape[1], level))
        # Where values tie, the quantile can move either way.
        sides = [
            np.add.reduceat(under - under.mean(axis=0), firsts) for under in (values < quantile, values <= quantile)
        ]
        variance = np.max([np.sum(side**2, axis=0) for side in sides], axis=0) * len(firsts) / (len(firsts) - 1)
        reach = _Z * np.sqrt(variance) / count
        with np.errstate(invalid="ignore"):
            error = (_at(ordered, level + reach) - _at(ordered, level - reach)) / (2 * _Z)
        found.append(np.where(broken, np.nan, [quantile, error]))
    value, stderr = np.swapaxes(found, 0, 1)
    return value, stderr


def could_give(values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> bool:
    """Whether these draws agree with a run's means and sds, as they would if it had no `fn`."""
    slack = 12 * sd / np.sqrt(len(values))  # six standard errors, if four draws are worth an independent one
    return bool(np.all((abs(values.mean(axis=0) - mean) <= slack) & (abs(values.std(axis=0) - sd) <= 2 * slack)))
