"""Quantiles of draws, with error bars from the independence of the replicates that gave them.

The share of draws under a quantile is a mean, whose error comes from its sums over replicates. The quantiles at the
ends of that share's interval then bound the quantile itself (Woodruff 1952), so no density has to be estimated.
"""

from typing import Any

import numpy as np

FEWEST_BEYOND = 5  # draws that a quantile must expect on its outer side
#: Independent draws that those must be worth. With fewer, an end of the interval lies beyond every draw.
_LEAST_WORTH = 4
_BLOCKS = 20  # of consecutive draws, which stand in for replicates that are not known
_Z, _FAR = 1.96, 3.0  # standard errors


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


def _variance_of_share(chosen: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Of each column's mean, where independent groups of rows begin at `firsts`."""
    totals = np.add.reduceat(chosen - chosen.mean(axis=0), firsts)
    return np.sum(totals**2, axis=0) * len(firsts) / (len(firsts) - 1) / len(chosen) ** 2


def of_columns(values: np.ndarray, owners: np.ndarray | None, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles and their standard errors, with a row for each level. `owners` is in order.

    An error is infinite where the draws beyond the quantile repeat so much that they cannot bound it.
    """
    count = len(values)
    if owners is None or owners[0] == owners[-1]:
        owners = np.arange(count) * min(_BLOCKS, count) // count
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    ordered, broken, found = np.sort(values, axis=0), np.isnan(values).any(axis=0), []
    for level in levels:
        quantile = _at(ordered, np.full(values.shape[1], level))
        # Where values tie, the quantile can move either way.
        sides = (values < quantile, values <= quantile) if level <= 0.5 else (values > quantile, values >= quantile)
        variances = [_variance_of_share(beyond, firsts) for beyond in sides]
        # Were the draws independent, this would be the number of them at or beyond the quantile.
        worth = sides[1].mean(axis=0) ** 2 / np.maximum(variances[1], 1e-300)
        reach = _Z * np.sqrt(np.maximum(*variances))
        # The few outermost draws may lie close together by chance. A longer reach inwards guards against that.
        further = min(level, 1 - level) * np.exp(_FAR / np.sqrt(np.maximum(worth, _LEAST_WORTH)))
        with np.errstate(invalid="ignore"):
            inwards = abs(_at(ordered, further if level <= 0.5 else 1 - further) - quantile) / _FAR
            error = (_at(ordered, level + reach) - _at(ordered, level - reach)) / (2 * _Z)
        error = np.where(worth < _LEAST_WORTH, np.inf, np.fmax(error, inwards))
        found.append(np.where(broken, np.nan, [quantile, error]))
    value, stderr = np.swapaxes(found, 0, 1)
    return value, stderr


def check_bounded(levels: np.ndarray, stderr: np.ndarray) -> None:
    """Refuse a level at which no quantity that varies has an error bar."""
    for level, errors in zip(levels.ravel(), stderr, strict=True):
        if np.isinf(errors).any() and not np.any(np.isfinite(errors) & (errors > 0)):
            raise ValueError(
                f"These draws cannot support a quantile as far out as {level:g}: those beyond it repeat, or come from "
                f"few replicates, and are worth under {_LEAST_WORTH} independent ones. Run again with num_draws, and "
                f"an ESS, of at least {2 * needed(level):,}"
            )


def could_give(values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> bool:
    """Whether these draws agree with a run's means and sds, as they would if it had no `fn`."""
    slack = 12 * sd / np.sqrt(len(values))  # six standard errors, if four draws are worth an independent one
    return bool(np.all((abs(values.mean(axis=0) - mean) <= slack) & (abs(values.std(axis=0) - sd) <= 2 * slack)))
