"""Fitting a `Warp` to a pilot's draws, by weighted regressions on the host."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxsamplers.auto.probe import Probe
from jaxsamplers.targets.warp import Warp, limited, spread_features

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
        driving = limited(points[:, self.drivers])
        log_spread = spread_features(driving) @ self.spread.T
        return (points @ self.unmix.T - self.offset - driving**2 @ self.bend.T) * np.exp(-log_spread), log_spread

    def score(self, points: np.ndarray) -> float:
        """The mean log-density with Student-t residuals, up to a constant."""
        residuals, log_spread = self.residuals(points)
        decay = 5.5 * np.log1p(residuals**2 / 10)
        return float(np.linalg.slogdet(self.unmix)[1] - np.mean(np.sum(decay + log_spread, axis=1)))


def _solve(
    variables: np.ndarray, controls: list[np.ndarray], response: np.ndarray, weights: Any, worth: float, optional: slice
) -> np.ndarray:
    """Weighted least squares, for the coefficients of the `variables`. They and the `controls` are in rows.

    The `optional` coefficients are dropped, weakest first, unless significant. They are judged against the noise
    that the controls explain as well, or any slight misfit would be kept, and then extrapolated.
    """
    design, size = np.vstack([variables, *controls]), len(variables)
    weighted = design * weights
    gram, moment, square = weighted @ design.T, weighted @ response, (weights * response) @ response
    gram += np.diag(1e-12 * np.diag(gram) + 1e-200)
    kept, droppable = np.ones(len(gram), bool), np.zeros(len(gram), bool)
    droppable[optional] = True
    for _ in range(droppable.sum() + 1):
        inverse, coefficients = np.linalg.inv(gram[kept][:, kept]), np.zeros(len(gram))
        coefficients[kept] = inverse @ moment[kept]
        own = coefficients[:size]
        unexplained = square - own @ (2 * moment[:size] - gram[:size, :size] @ own)
        noise = max(unexplained, 1e-12 * square) / (len(response) * worth)
        strength = np.where(droppable[kept], coefficients[kept] ** 2 / (noise * np.diag(inverse)), np.inf)
        if not strength.min() < _SIGNIFICANT**2:
            break
        kept[np.flatnonzero(kept)[strength.argmin()]] = False
    return own


def _order_statistic(values: np.ndarray, share: float) -> float:
    """A quantile with no interpolation, in a fraction of `np.quantile`'s time."""
    rank = int(share * len(values))
    return np.partition(values, rank)[rank]


def _spread(features: np.ndarray, sizes: np.ndarray, widths: np.ndarray, worth: float) -> np.ndarray:
    """How the log of some sizes depends on the features. `widths` is a rough guess at them, up to a factor."""
    floor = 0.05 * widths * _order_statistic(sizes / widths, 0.5) + 1e-300
    return _solve(features, [], np.log(sizes + floor), 1.0, worth, slice(1, None))[1:]


def _controls(features: np.ndarray, gradient: np.ndarray, widths: np.ndarray, line: np.ndarray) -> list[np.ndarray]:
    """Variables that help to find the line that a coordinate follows in a funnel's neck, and are thrown away."""
    # The gradient has mean zero given the other coordinates, and so is a control variate. It takes out most of
    # the noise, which would otherwise leave the line outside any part of the neck narrower than those yet seen.
    controls = [gradient * widths**2 * features]
    if widths.max() > np.exp(2) * widths.min():  # in the mouth, the data pull a coordinate off that line
        mouth = 1 / (1 + np.exp([[0.0], [2.5]]) / widths**2)
        controls += [mouth, mouth * line]
    return controls


def _regress(points: np.ndarray, gradients: np.ndarray, drivers: list[int], worth: float) -> _Regression:
    (count, dimension), lead = points.shape, len(drivers)
    order = drivers + [index for index in range(dimension) if index not in drivers]
    driving, ones = limited(points[:, drivers]), np.ones((1, count))
    # One variable to a row: NumPy is several times slower along a short last axis.
    features = np.ascontiguousarray(np.vstack([ones, spread_features(driving).T]))
    variables = np.ascontiguousarray(np.vstack([ones, driving.T**2, points.T[order]]))
    unmix, offset = np.eye(dimension), np.zeros(dimension)
    bend, spread = np.zeros((dimension, lead)), np.zeros((dimension, 2 * lead))
    for place, index in list(enumerate(order))[lead:]:
        design, response = variables[: 1 + lead + place], variables[1 + lead + place]
        gradient, widths = gradients[:, index], ones[0]
        controls: list[np.ndarray] = []
        for turn in range(4):
            fitted = _solve(design, controls, response, 1 / widths**2, worth, slice(1, 1 + 2 * lead))
            line = fitted @ design
            errors = abs(response - line)
            spread[index] = _spread(features, errors, widths, worth)
            widths = np.exp(spread[index] @ features[1:])
            if not spread[index].any() or turn == 3:
                break
            if turn == 0:  # that line may miss the neck by far, but the gradient shows the widths wherever it is
                widths = np.exp(-_spread(features, abs(gradient), 1 / widths, worth) @ features[1:])
            controls = _controls(features, gradient, widths, line)
        size = _order_statistic(errors / widths, 0.68)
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


def fit_warp(probe: Probe, rows: np.ndarray, worth: float) -> Warp | None:
    """A warp under which the draws look more Gaussian, or None if none clearly helps.

    `probe` has no warp. The rows are in the order of their tours, and each is worth `worth` independent draws.
    """
    thinning = -(-rows.size // _NUMBERS)
    lower, median, upper = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)
    width, dimension = (upper - lower) / 2, rows.shape[1]
    if not np.all(width > 0) or len(rows) * worth < 2 * dimension + 20:
        return None
    standard = (rows - median) / width
    points, thinned_worth = standard[::thinning], min(1.0, worth * thinning)
    gradients, cut = probe(rows[::thinning])[1] * width, 2 * len(points) // 3
    train, test = (points[:cut], gradients[:cut]), points[cut:]
    try:
        best = _regress(*train, [], thinned_worth)
        for _ in range(min(_DRIVERS, dimension - 1)):
            candidates = _candidates(points[:cut], best)
            trials = [_regress(*train, [*best.drivers, index], thinned_worth) for index in candidates]
            trial = max(trials, key=lambda trial: trial.score(test))
            if not trial.score(test) > best.score(test) + _GAIN:
                break
            best = trial
        best = _regress(points, gradients, best.drivers, thinned_worth)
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
