"""Finding kinks, as in |x|, where the second derivative is a point mass that autodiff reports as zero."""

import numpy as np

from jaxsamplers.base.trees import float_dtype
from jaxsamplers.targets.segments import ZOOMS, Evaluate, Stretches

SEGMENTS = 32
_VISIBLE = 2e-3  # of the slope's range along the segment: a smaller jump is taken for rounding


def find_kink(evaluate: Evaluate, points: np.ndarray) -> int | None:
    """The coordinate whose derivative jumps most, or None if the gradient looks continuous.

    Along segments between pairs of `points`, zoom in on the piece whose change of slope is least like its
    neighbours'. A smooth slope's irregularity shrinks with the piece, and a jump stays whole.
    """
    stretches, rows = Stretches(points, SEGMENTS), np.arange(SEGMENTS)
    usable, jumps = np.ones(SEGMENTS, bool), []
    with np.errstate(all="ignore"):
        for zoom in range(ZOOMS):
            _, values, gradients = stretches.read(evaluate)
            slopes = gradients * stretches.along
            usable &= np.isfinite(values + slopes.sum(axis=2)).all(axis=1)
            if zoom == 0:
                extent = np.ptp(slopes.sum(axis=2), axis=1)
            changes = np.diff(slopes, axis=1)
            changes -= np.median(changes, axis=1, keepdims=True)
            oddness = abs(changes.sum(axis=2))
            piece = oddness.argmax(axis=1)
            stretches.zoom(piece)
            jumps.append(oddness[rows, piece])
        # Rounding the position makes a staircase of any slope.
        stair = np.finfo(float_dtype()).eps * (abs(points).max(axis=0) / points.std(axis=0)).max()
        alone = jumps[-1] > 10 * np.sort(oddness, axis=1)[:, -2]
        whole = abs(np.log(jumps[-1] / jumps[-2])) < 0.3
        found = usable & alone & whole & (jumps[-1] > max(_VISIBLE, 100 * stair) * extent)
    return int(abs(changes[rows, piece][found]).sum(axis=0).argmax()) if found.sum() >= 2 else None
