"""Fitting crossed effects to the gradients, by least squares.

For given slopes of the log scales the gradient is linear in all the rest. So only those few are searched for, with the
rest solved for at each (Golub and Pereyra 1973). The coordinates of a leaf share their slopes and their prior.
"""

import numpy as np
import scipy
from scipy import linalg

from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.maps.crossed import Crossed

_ROWS = 6  # for each coordinate, in the search
_STEPS = 12
_RIDGE = 1e-3  # A prior whose scale never changes cannot be told from the data, and this leaves it to them.


def _solve(
    sample: Sample, lines: np.ndarray, members: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residuals, the prior precisions, and the coefficients of the effects and then of the lines.

    `numbers` has a row of slopes for each leaf, and then the gain. `members` has a one-hot row for each leaf.
    """
    scale = np.exp(np.clip(lines[:, 1:] @ numbers[:-1].T, -30, 30)) @ members
    features = np.hstack([-scale * sample.points, lines * np.exp(np.clip(lines[:, 1:] @ numbers[-1:].T, -30, 30))])
    gram, responses = features.T @ features, np.hstack([sample.gradients / scale, sample.points / scale])
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    fitted = linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), features.T @ responses, check_finite=False)
    slopes, values = np.hsplit(responses - features @ fitted, 2)
    unexplained, whole = members @ np.mean(values**2, axis=0), members @ np.hsplit(responses.var(axis=0), 2)[1]
    prior = members @ -np.mean(slopes * values, axis=0) * unexplained / (unexplained**2 + (_RIDGE * whole) ** 2)
    prior = np.maximum(prior, 0) @ members
    return slopes + prior * values, prior, fitted[:, : len(prior)] + prior * fitted[:, len(prior) :]


def fit_crossed(sample: Sample, conditioners: np.ndarray, leaves: np.ndarray) -> Crossed | None:
    """The sample is in non-centred coordinates. None if its arithmetic fails."""
    size, count = len(leaves), len(conditioners)
    mean, spread = sample.points[:, conditioners].mean(axis=0), sample.points[:, conditioners].std(axis=0) + 1e-100
    lines = np.column_stack([np.ones(len(sample.points)), (sample.points[:, conditioners] - mean) / spread])
    dependent = np.setdiff1d(np.arange(size), conditioners)
    members = 1.0 * (np.unique(leaves[dependent])[:, None] == leaves[dependent])
    effects = Sample(*(rows[:, dependent] for rows in sample))

    # Where the data outweigh the prior, the size of a gradient is in proportion to the scale.
    first = members @ (np.linalg.pinv(lines) @ np.log(abs(effects.gradients) + 1e-100))[1:].T
    numbers = np.vstack([first / members.sum(axis=1, keepdims=True), np.zeros(count)])
    rows = np.unique(np.linspace(0, len(lines) - 1, _ROWS * size).astype(int))
    few, weights = Sample(*(part[rows] for part in effects)), 1 / (effects.gradients.std(axis=0) + 1e-100)

    def misses(flat: np.ndarray) -> np.ndarray:
        return (weights * _solve(few, lines[rows], members, flat.reshape(-1, count))[0]).ravel()

    try:
        found = scipy.optimize.least_squares(misses, numbers.ravel(), method="trf", ftol=0.01, max_nfev=_STEPS)
        numbers = found.x.reshape(-1, count)
        _, prior, fitted = _solve(effects, lines, members, numbers)
        values, axes = np.linalg.eigh((fitted[: len(dependent)] + fitted[: len(dependent)].T) / 2)
    except (np.linalg.LinAlgError, ValueError):
        return None
    data = (axes * np.maximum(values, 0)) @ axes.T
    # The pulls are fitted again, to make up for what symmetry has changed.
    scale, gain = np.exp(lines[:, 1:] @ numbers[:-1].T) @ members, np.exp(lines[:, 1:] @ numbers[-1:].T)
    wanted = (effects.gradients + prior * effects.points) / scale + scale * effects.points @ data
    pulls = np.linalg.lstsq(gain * lines, wanted)[0]

    crossed = Crossed.identity(size, count)._replace(offset=mean / spread, gain=numbers[-1])
    crossed.select[np.arange(count), conditioners] = 1 / spread
    crossed.slopes[dependent], crossed.data[np.ix_(dependent, dependent)] = members.T @ numbers[:-1], data
    crossed.prior[dependent], crossed.pulls[dependent] = prior + _RIDGE / effects.points.var(axis=0), pulls.T
    return crossed
