"""Finding changes in the log-density that its gradient does not account for: a jump, or a wrong gradient."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsamplers.base.trees import float_dtype

#: Log-densities and gradients at the rows of an array.
Evaluate: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

SEGMENTS = 128
_PIECES = 7  # with its ends, a segment is evaluated at 8 points
_ZOOMS = 5
_HARMLESS = 0.01  # in log-density. A jump this small moves a mean by about 0.005 standard deviations at most.


class Gaps(NamedTuple):
    """Both are in log-density, and 0 if none was found."""

    jump: float
    drift: float  # what the gradient misses between two typical points


class _View(NamedTuple):
    """A stretch of each segment, with a row for a segment and a column for a piece."""

    change: np.ndarray  # in the log-density
    miss: np.ndarray  # what the trapezium rule on the gradient leaves of that
    rise: np.ndarray  # what the steepest slope in the row would give over a piece
    rounding: np.ndarray  # the least that the row's values and positions allow

    @property
    def worst(self) -> np.ndarray:
        return abs(self.miss).max(axis=1)


def find_gaps(evaluate: Evaluate, points: np.ndarray) -> Gaps:
    """Look along segments between pairs of `points`, ever more closely, at how far the trapezium rule is out.

    Its miss shrinks with the cube of a piece's width where all is smooth. Under a wrong gradient it shrinks with
    the width, in every piece alike. At a jump it stays whole, in one piece. Rounding stays whole in all of them.
    """
    with np.errstate(all="ignore"):
        views = list(_zoom(evaluate, *np.split(points[: 2 * SEGMENTS], 2)))
        coarse, fine, finest = views[1], views[2], views[-1]
        # Values rounded too coarsely to follow their slope make a staircase, which would pass for either fault.
        stalled = np.sum((fine.change == 0) & (fine.miss != 0), axis=1) > 1
        usable = np.isfinite([view.worst for view in views]).all(axis=0) & ~stalled
        if not usable.any():
            return Gaps(0.0, 0.0)

        scatter = np.median(abs(fine.miss), axis=1)
        noise = np.maximum(np.maximum(scatter, np.median(scatter[usable])), finest.rounding)
        whole = _alike(finest.worst, views[-2].worst, 0.05)
        gentle = finest.rise < 0.1 * finest.worst  # a pole's miss stays whole too
        jumps = usable & whole & gentle & (finest.worst > np.maximum(_HARMLESS, 20 * noise))

        drift = np.median(fine.miss, axis=1) * _PIECES**3
        ranked = np.sort(coarse.miss, axis=1)
        even = _alike(ranked[:, 1], ranked[:, -2], 0.3)
        steady = _alike(drift, np.median(coarse.miss, axis=1) * _PIECES**2, 0.3)
        drifts = usable & even & steady & (abs(drift) > np.maximum(2 * _HARMLESS, _PIECES**3 * fine.rounding))
    return Gaps(
        float(finest.worst[jumps].max()) if jumps.sum() >= 2 else 0.0,
        float(np.median(abs(drift[drifts]))) if drifts.sum() >= SEGMENTS / 8 else 0.0,
    )


def _zoom(evaluate: Evaluate, starts: np.ndarray, ends: np.ndarray) -> Iterator[_View]:
    """Each view divides the worst piece of the one before."""
    along, low, width = (ends - starts)[:, None], np.zeros(len(starts)), 1.0
    for _ in range(_ZOOMS):
        width /= _PIECES
        shares = low[:, None] + width * np.arange(_PIECES + 1)
        grid = starts[:, None] + shares[..., None] * along
        values, gradients = evaluate(grid.reshape(-1, starts.shape[1]))
        values, gradients = values.reshape(shares.shape), gradients.reshape(grid.shape)
        change, rises = np.diff(values, axis=1), width * np.sum(gradients * along, axis=2)
        miss = change - (rises[:, 1:] + rises[:, :-1]) / 2
        rounding = np.finfo(float_dtype()).eps * (abs(values) + abs(gradients * grid).sum(axis=2))
        yield _View(change, miss, abs(rises).max(axis=1), rounding.max(axis=1))
        low += width * abs(miss).argmax(axis=1)


def _alike(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    return abs(second - first) < share * abs(first)
