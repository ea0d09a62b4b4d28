"""The Gaussian reading that stands for a site's data in partial non-centring, fitted to the slopes of their likelihood.

A reading has the log likelihood b θ - a θ² / 2. Binary data bound θ on one side only, so under a wide prior a fixed
reading is far too narrow. Where the prior is joint, no later layer can mend that. There a reading *fades* with the
prior variance v, to a / (1 + k v) and b / √(1 + k' v), as the sites of expectation propagation do under a probit link.
Where the data read θ only through a product g θ, they give a g² and b g. The powers of that *loading* are fitted too.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

_FADINGS = np.append(0.0, np.geomspace(0.01, 10, 10))  # that are tried for k and k', times the typical v
_POWERS = np.linspace(0, 2, 5), np.linspace(0, 1, 3)  # of a loading, that are tried for a and b
_WORTHWHILE = 0.9  # they must leave less than this share of the loss


class Folded(NamedTuple):
    """A point before the layer, and what the fit needs to know of it. All are flat."""

    point: Any
    gradient: Any
    value: Any  # what the data read: the point after the layer, or l + s z
    variance: Any  # what the layer gives each coordinate
    data_slope: Any  # the gradient in `value`, less the prior's part. Both are zero where the layer has no reading.
    log_jacobian: Any
    gain: Any = 1.0  # 1 / σ²
    prior_variance: Any = 0.0  # v, where the prior is joint
    loading: Any = 1.0  # g

    def part(self, columns: np.ndarray) -> "Folded":
        """Of rows on the host."""
        return Folded(*(rows[:, columns] if np.ndim(rows) > 1 else rows for rows in self))

    def put(self, columns: np.ndarray, part: "Folded") -> None:
        """Overwrite what `readings` uses."""
        self.value[:, columns], self.data_slope[:, columns] = part.value, part.data_slope
        self.variance[:, columns] = part.variance


def readings(folded: Folded, typical: Callable[[Any], Any], xp: Any) -> tuple[Any, Any]:
    """The a and b that each coordinate's data amount to, by regressing their slope on its value over rows of draws.

    `typical` gives a median, or the like, of each column.
    """
    # Where the prior is narrow the data do not matter, and their slope is lost in its rounding.
    tiny, variances = xp.finfo(folded.value.dtype).tiny, folded.variance
    weights = xp.minimum(
        xp.where(xp.isfinite(folded.data_slope + variances), variances, 0.0), usual := typical(variances)
    )
    weights /= xp.maximum(weights.sum(axis=0), tiny)
    slopes = xp.where(weights > 0, folded.data_slope, 0.0)
    value, slope = xp.sum(weights * folded.value, axis=0), xp.sum(weights * slopes, axis=0)
    centred = folded.value - value
    spread = xp.maximum(xp.sum(weights * centred**2, axis=0), tiny)
    precision = -xp.sum(weights * centred * slopes, axis=0) / spread
    # Strong correlations make that noisy, and to undervalue the data makes a funnel. So it is raised by its error.
    scatter = xp.sum(weights * (slopes - slope + precision * centred) ** 2, axis=0)
    precision += 3 * xp.sqrt(scatter / spread * xp.sum(weights**2, axis=0))
    # A slope with no curvature would move a site without limit as its prior widens.
    precision = xp.maximum(precision, xp.minimum(slope**2 / 9, 1 / xp.maximum(usual, tiny)))
    return precision, slope + precision * value


def median(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.median(np.nan_to_num(rows), axis=0))


def fades(fading: Any, prior_variance: Any) -> tuple[Any, Any]:
    """What a and b are divided by, for the `fading` k and k'."""
    return 1 + fading[0] * prior_variance, (1 + fading[1] * prior_variance) ** 0.5


def loads(powers: Any, loading: Any, xp: Any = np) -> tuple[Any, Any]:
    """The same for the `powers` of a loading."""
    logarithm = xp.log(loading)
    return xp.exp(-powers[0] * logarithm), xp.exp(-powers[1] * logarithm)


def rescaled(site: Folded, first: Any, second: Any) -> Folded:
    """The rows, in units in which the reading is the same in all, if a and b are divided by these."""
    return site._replace(
        value=site.value * second / first, variance=site.variance / second**2, data_slope=site.data_slope * second
    )


def fit_fading(site: Folded) -> np.ndarray:
    """The k and k'. A row weighs the share of its prior variance that the layer leaves, or the widest would rule."""
    tried = _FADINGS / max(float(np.median(median(site.prior_variance))), 1e-30)
    weighed = site._replace(variance=site.variance / site.prior_variance)
    return _best(itertools.product(tried, tried), lambda pair: rescaled(weighed, *fades(pair, site.prior_variance)))


def fit_powers(site: Folded) -> np.ndarray:
    return _best(itertools.product(*_POWERS), lambda pair: rescaled(site, *loads(pair, site.loading)))


def _best(pairs: Iterable[tuple[float, float]], rows_for: Callable[[tuple[float, float]], Folded]) -> np.ndarray:
    """The pair with which readings best follow the slopes, by least squares. Zeros unless it clearly gains."""

    def loss(pair: tuple[float, float]) -> float:
        rows = rows_for(pair)
        parts = rows.variance, rows.value, rows.data_slope
        weights, values, slopes = np.where(np.isfinite(parts).all(axis=0), parts, 0.0)
        shares = weights / (weights.sum(axis=0) + 1e-300)
        values, slopes = (part - np.sum(shares * part, axis=0) for part in (values, slopes))
        explained = np.sum(weights * values * slopes, axis=0) ** 2 / (np.sum(weights * values**2, axis=0) + 1e-300)
        return float((1 + 1e-6) * np.sum(weights * slopes**2) - explained.sum())  # Rounding is no gain.

    best = min(pairs, key=loss)
    return np.array(best) if loss(best) < _WORTHWHILE * loss((0, 0)) else np.zeros(2)
