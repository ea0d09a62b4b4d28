"""Fitting the sway. A log scale that is too low by a adds a (z - g) to z + g, so one regression finds it."""

import numpy as np

from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.sway import Sway

_RIDGE = 0.05  # beside a regressor's own variance of about 4


def fit_sway(sample: Sample, affine: Affine, drivers: np.ndarray, leaves: np.ndarray) -> Sway:
    """The sample is from behind the ties, and `affine` has been fitted to it."""
    centre, spread = sample.points.mean(axis=0), sample.points[:, drivers].std(axis=0) + 1e-100
    lines = (sample.points - centre)[:, drivers] / spread
    points, gradients = (rows - rows.mean(axis=0) for rows in sample.behind(affine))
    misses, widths, count = points + gradients, points - gradients, len(drivers)
    products = (lines[:, :, None] * lines[:, None]).reshape(len(lines), -1)
    inverse = np.linalg.inv(((widths**2).T @ products).reshape(-1, count, count) + _RIDGE * len(lines) * np.eye(count))
    slopes = np.einsum("cij,cj->ci", inverse, (widths * misses).T @ lines)
    noise = np.mean(misses**2, axis=0)[:, None] * np.einsum("cii->ci", inverse)
    # The noise of every slope adds to the drivers' own, so each is drawn towards the mean of its leaf.
    members = np.unique(leaves)[:, None] == leaves
    averaging = members / members.sum(axis=1, keepdims=True)
    means = members.T @ (averaging @ slopes)
    signal = np.maximum(members.T @ (averaging @ ((slopes - means) ** 2 - noise)), 0)
    slopes = means + (slopes - means) * signal / (signal + noise + 1e-100)
    slopes[drivers] = 0
    return Sway(drivers, centre, np.nan_to_num(slopes / spread))
