"""Fitting a `Warp` to a pilot's draws, by weighted regressions on the host."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from jaxsamplers.auto.probe import Probe
from jaxsamplers.targets.warp import DRIVER_LIMIT, Warp, spread_features

_DRIVERS = 4
_NUMBERS = 200_000  # the regressions thin the draws to about this many numbers
_GAIN = 0.05  # in mean log-density: a driver that adds less is not worth the cost of the map
_SIGNIFICANT = 3.5  # standard errors that a coefficient needs to be kept
_OUTER = 0.99
_STRETCHES = np.linspace(0.01, 1.2, 60)
_HEAVY = 0.3  # a smaller stretch is left to the regeneration law's own tails


class _Regression(NamedTuple):
    """Each coordinate given those before it, drivers first: `unmix` x = offset + bend u² + exp(spread u) y."""

    drivers: list[int]
    unmix: np.ndarray
    offset: np.ndarray
    bend: np.ndarray
    spread: np.ndarray

    def residuals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y for each row, and the log of its spread."""
        driving = np.clip(points[:, self.drivers], -DRIVER_LIMIT, DRIVER_LIMIT)
        log_spread = spread_features(driving) @ self.spread.T
        return (points @ self.unmix.T - self.offset - driving**2 @ self.bend.T) * np.exp(-log_spread), log_spread

    def score(self, points: np.ndarray) -> float:
        """The mean log-density with Student-t residuals, up to a constant."""
        residuals, log_spread = self.residuals(points)
        decay = 5.5 * np.log1p(residuals**2 / 10)
        return float(np.linalg.slogdet(self.unmix)[1] - np.mean(np.sum(decay + log_spread, axis=1)))


def _solve(design: np.ndarray, response: np.ndarray, weights: np.ndarray, worth: float, optional: slice) -> np.ndarray:
    """Weighted least squares. The `optional` coefficients are dropped, weakest first, unless significant."""
    weighted = design.T * weights
    gram, moment = weighted @ design, weighted @ response
    gram[np.diag_indices_from(gram)] *= 1 + 1e-12
    kept, droppable = np.ones(len(gram), bool), np.zeros(len(gram), bool)
    droppable[optional] = True
    for _ in range(droppable.sum() + 1):
        inverse, coefficients = np.linalg.inv(gram[np.ix_(kept, kept)]), np.zeros(len(gram))
        coefficients[kept] = inverse @ moment[kept]
        noise = np.mean(weights * (response - design @ coefficients) ** 2) / worth
        strength = np.where(droppable[kept], coefficients[kept] ** 2 / (noise * np.diag(inverse)), np.inf)
        if not strength.min() < _SIGNIFICANT**2:
            break
        kept[np.flatnonzero(kept)[strength.argmin()]] = False
    return coefficients


def _regress(points: np.ndarray, drivers: list[int], worth: float) -> _Regression:
    (count, dimension), lead = points.shape, len(drivers)
    order = drivers + [index for index in range(dimension) if index not in drivers]
    driving, ones = np.clip(points[:, drivers], -DRIVER_LIMIT, DRIVER_LIMIT), np.ones((count, 1))
    features = np.hstack([ones, spread_features(driving)])
    unmix, offset = np.eye(dimension), np.zeros(dimension)
    bend, spread = np.zeros((dimension, lead)), np.zeros((dimension, 2 * lead))
    for place, index in list(enumerate(order))[lead:]:
        design, response = np.hstack([ones, driving**2, points[:, order[:place]]]), points[:, index]
        log_spread, nuisance = np.zeros(count), np.zeros((count, 0))
        for _ in range(4):
            weights = np.exp(-2 * log_spread)
            fitted = _solve(np.hstack([design, nuisance]), response, weights, worth, slice(1, 1 + 2 * lead))
            fitted = fitted[: design.shape[1]]
            errors = abs(response - design @ fitted)
            floor = 0.05 * np.exp(log_spread) * np.median(errors * np.sqrt(weights)) + 1e-300
            spread[index] = _solve(features, np.log(errors + floor), ones[:, 0], worth, slice(1, None))[1:]
            log_spread = features[:, 1:] @ spread[index]
            if not spread[index].any():
                break
            # In the mouth of a funnel the data pull a coordinate off the line that it follows in the neck.
            # These columns soak that up and are thrown away, since it is the neck that has to be right.
            mouth = expit(2 * log_spread[:, None] - [0, 2.5])
            nuisance = np.hstack([mouth, mouth * (design @ fitted)[:, None]]) if np.ptp(log_spread) > 2 else nuisance
        size = np.quantile(errors * np.exp(-log_spread), 0.68)
        unmix[index, order[:place]] = -fitted[1 + lead :]
        unmix[index], offset[index], bend[index] = unmix[index] / size, fitted[0] / size, fitted[1 : 1 + lead] / size
    return _Regression(drivers, unmix, offset, bend, spread)


def _candidates(points: np.ndarray, current: _Regression) -> list[int]:
    """The coordinates whose square best predicts the residuals, and whose value best predicts their size."""

    def standard(columns: np.ndarray) -> np.ndarray:
        return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)

    residuals, clipped = np.clip(current.residuals(points)[0], -5, 5), np.clip(points, -4, 4)
    found = []
    for cause, effect in ((clipped**2, residuals), (clipped, np.log(abs(residuals) + 0.05))):
        dependence = (standard(cause).T @ standard(effect)) ** 2
        np.fill_diagonal(dependence, 0)
        dependence[current.drivers] = -1
        found += [int(dependence.sum(axis=1).argmax())]
    return sorted(set(found))


def _stretches(residuals: np.ndarray, count: float) -> np.ndarray:
    """For each column, the c for which asinh(c y) has Gaussian quantiles on its lighter side. It is tiny if y has."""
    low, lower, median, upper, high = np.quantile(residuals, [1 - _OUTER, 0.16, 0.5, 0.84, _OUTER], axis=0)
    ratio = np.minimum((high - median) / (upper - median), (median - low) / (median - lower))
    ratio = np.nan_to_num(ratio) - 6 / np.sqrt(count)
    stretches = np.interp(ratio, np.sinh(_STRETCHES * ndtri(_OUTER)) / np.sinh(_STRETCHES * ndtri(0.84)), _STRETCHES)
    return np.where(stretches > _HEAVY, np.sinh(stretches) / ((upper - lower) / 2), _STRETCHES[0])


def has_heavy_tails(rows: np.ndarray, worth: float) -> bool:
    """Whether some coordinate has tails on both sides that are about exponential or heavier."""
    lower, upper = np.quantile(rows, [0.16, 0.84], axis=0)
    return bool(_stretches(2 * rows / np.maximum(upper - lower, 1e-300), len(rows) * worth).max() > 0.6)


def fit_warp(rows: np.ndarray, worth: float) -> Warp | None:
    """A warp under which the draws look more Gaussian, or None if none clearly helps.

    The rows are in the order of their tours, and each is worth `worth` independent draws.
    """
    thinning = -(-rows.size // _NUMBERS)
    lower, median, upper = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)
    width, dimension = (upper - lower) / 2, rows.shape[1]
    if not np.all(width > 0) or len(rows) * worth < 2 * dimension + 20:
        return None
    standard = (rows - median) / width
    points, thinned_worth = standard[::thinning], min(1.0, worth * thinning)
    train, test = np.split(points, [2 * len(points) // 3])
    try:
        best = _regress(train, [], thinned_worth)
        for _ in range(min(_DRIVERS, dimension - 1)):
            trials = [_regress(train, [*best.drivers, index], thinned_worth) for index in _candidates(train, best)]
            trial = max(trials, key=lambda trial: trial.score(test))
            if not trial.score(test) > best.score(test) + _GAIN:
                break
            best = trial
        best = _regress(points, best.drivers, thinned_worth)
    except np.linalg.LinAlgError:  # the draws are too few or too alike to say anything
        return None
    tails = _stretches(best.residuals(standard)[0], len(rows) * worth)
    if not best.drivers and np.all(tails == _STRETCHES[0]):
        return None
    matrix = width[:, None] * np.linalg.inv(best.unmix)
    padding = np.eye(len(best.drivers), _DRIVERS)  # a fixed number of drivers, so that one program serves
    drivers, spread = (np.eye(dimension)[:, best.drivers] @ padding).T, best.spread @ np.kron(np.eye(2), padding)
    shift = median + matrix @ best.offset
    return Warp(shift, matrix, np.linalg.slogdet(matrix)[1], drivers, best.bend @ padding, spread, tails)


def unopened_neck(probe: Probe, points: np.ndarray) -> int | None:
    """A driver beyond whose draws the warped target still narrows, if there is one.

    No tour gets far into such a neck, so the draws show no sign of the mass in it. The test moves the outermost
    draws a little further along the driver, and looks for much steeper gradients in the other coordinates.
    """
    warp = probe.target.warp
    if warp is None:
        return None
    width = points.std(axis=0)
    for slot, index in zip(*np.nonzero(warp.drivers), strict=True):
        others = np.arange(points.shape[1]) != index
        for side in (-1, 1):
            narrowing = -(side * warp.spread[:, slot] + warp.spread[:, _DRIVERS + slot]).sum()
            if narrowing < 0.5:
                continue
            outermost = points[np.argsort(side * points[:, index])[-64:]]
            outermost[:, index] = outermost[-4, index] + side * width[index]
            values, gradients = probe(np.concatenate([outermost, points[:: len(points) // 64][:64]]))
            steepness = np.linalg.norm((gradients * width)[:, others], axis=1)
            if np.isfinite(values[:64]).any() and np.median(steepness[:64]) > 3 * np.median(steepness[64:]):
                return int(index)
    return None
