"""Finding changes in the log-density that its gradient does not account for: a jump, or a wrong gradient."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsamplers.base.trees import float_dtype
from jaxsamplers.targets.segments import PIECES, ZOOMS, Evaluate, Stretches

SEGMENTS = 128
POINTS = 2 * SEGMENTS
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
        views = list(_zoom(evaluate, Stretches(points, SEGMENTS)))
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

        drift = np.median(fine.miss, axis=1) * PIECES**3
        ranked = np.sort(coarse.miss, axis=1)
        even = _alike(ranked[:, 1], ranked[:, -2], 0.3)
        steady = _alike(drift, np.median(coarse.miss, axis=1) * PIECES**2, 0.3)
        drifts = usable & even & steady & (abs(drift) > np.maximum(2 * _HARMLESS, PIECES**3 * fine.rounding))
    return Gaps(
        float(finest.worst[jumps].max()) if jumps.sum() >= 2 else 0.0,
        float(np.median(abs(drift[drifts]))) if drifts.sum() >= SEGMENTS / 8 else 0.0,
    )


def _zoom(evaluate: Evaluate, stretches: Stretches) -> Iterator[_View]:
    """Each view divides the worst piece of the one before."""
    for _ in range(ZOOMS):
        grid, values, gradients = stretches.read(evaluate)
        change, rises = np.diff(values, axis=1), stretches.piece * np.sum(gradients * stretches.along, axis=2)
        miss = change - (rises[:, 1:] + rises[:, :-1]) / 2
        rounding = np.finfo(float_dtype()).eps * (abs(values) + abs(gradients * grid).sum(axis=2))
        yield _View(change, miss, abs(rises).max(axis=1), rounding.max(axis=1))
        stretches.zoom(abs(miss).argmax(axis=1))


def _alike(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    return abs(second - first) < share * abs(first)
