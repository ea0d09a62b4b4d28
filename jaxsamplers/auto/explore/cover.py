"""The rule that decides where mass is missing: is the target far above the law that replicates start from?

A map q covers a position if log π - log q is no higher there than is typical of its own draws. A map that is left out
of the run still covers the positions at which π ≤ ε q, since their mass is at most ε.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxsamplers.adaptation import coverage
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.explore.walks import Mode, Walk
from jaxsamplers.maps.transport import MANY, lean, log_density


def _typical(log_ratios: np.ndarray) -> tuple[float, float]:
    """The median and a standard deviation. That is the narrower side's, so that chains in other mass do not set it."""
    low, middle, high = np.quantile(log_ratios, [0.16, 0.5, 0.84])
    return float(middle), float(min(middle - low, high - middle))


def ceiling(log_ratios: np.ndarray) -> float:
    """The highest log ratio that a map covers, given those at its draws."""
    return float(coverage.ceiling(*_typical(log_ratios)))


def about_as_even(variance: float, earlier: float) -> bool:
    """Whether log ratios of this variance show a map to be about as close as an earlier one was."""
    return bool(variance < 2 * earlier + 0.5)


def weighable(mode: Mode) -> bool:
    """Whether importance weights could measure a tail of it. Smaller maps mend a poor fit only in a few dimensions."""
    return (
        _typical(mode.walk.log_ratios)[1] ** 2 < SETTINGS.covering.weighable_variance
        or mode.walk.points.shape[-1] <= SETTINGS.covering.few
    )


def shares(log_masses: np.ndarray) -> np.ndarray:
    """Of the replicates, for maps with these masses."""
    return np.asarray(
        (1 - SETTINGS.covering.defensive) * special.softmax(log_masses) + SETTINGS.covering.defensive / len(log_masses)
    )


class Part(NamedTuple):
    """A map, with bounds on the log mass that it adds to those before it."""

    mode: Mode
    lower: float
    upper: float
    ceiling: float

    @classmethod
    def of(cls, mode: Mode) -> "Part":
        """From chains in equilibrium. Their mean log ratio is too high by a divergence of about half its variance."""
        middle, spread = _typical(mode.walk.log_ratios)
        return cls(
            mode._replace(log_mass=middle - spread**2 / 2), middle - spread**2, middle, ceiling(mode.walk.log_ratios)
        )


class Cover:
    """The maps so far. Those whose mass a run of this ESS could notice are `kept`, the heaviest first."""

    def __init__(self, ess: float) -> None:
        self.ess = ess
        self.parts: list[Part] = []
        self.kept: list[Mode] = []
        self._moments: list[np.ndarray] = []
        self._levels: list[float] = []
        self._mean, self._sd, self._log_mass = np.zeros(1), np.full(1, np.inf), -math.inf

    def add(self, part: Part) -> bool:
        """Return whether it is kept."""
        values = np.nan_to_num(part.mode.values, posinf=0.0, neginf=0.0).reshape(-1, part.mode.values.shape[-1])
        self.parts.append(part)
        self._moments.append(np.array([values.mean(axis=0), values.var(axis=0)]))
        lower, upper, ceilings = np.array([each[1:] for each in self.parts]).T
        self._log_mass, weights = float(special.logsumexp(lower)), special.softmax(lower)
        means, variances = np.swapaxes(self._moments, 0, 1)
        # A part's own distance must not lengthen the unit that it is measured in, so the light ones are left out.
        weights = special.softmax(np.where(weights > 0.01 * weights.max(), lower, -np.inf))
        self._mean = weights @ means
        self._sd = np.sqrt(weights @ (variances + (means - self._mean) ** 2))
        least = self.least_mass(self._mean + np.sqrt((means - self._mean) ** 2 + variances))
        kept = upper >= least
        floor = self._log_mass + math.log(SETTINGS.covering.defensive / kept.sum()) + SETTINGS.covering.margin
        # A tail that was left to the tours of a lone map is missing again once tours keep to their parts.
        toured = (kept.sum() > 1) & ~kept & np.isfinite(upper) & (upper < [each.mode.log_mass for each in self.parts])
        self._levels = list(np.where(toured, -np.inf, np.maximum(ceilings, np.where(kept, floor, least))))
        self.kept = [self.parts[index].mode for index in np.argsort(-lower - upper) if kept[index]]
        return bool(kept[-1])

    @property
    def weighs_tails(self) -> bool:
        """Whether the dimensions are few enough for that. If not, only separate modes are looked for."""
        return self.parts[0].mode.walk.points.shape[-1] <= MANY

    def withdraw(self, mode: Mode) -> None:
        """Forget a map. The one that replaces it must be added next."""
        index = next(index for index, part in enumerate(self.parts) if part.mode is mode)
        del self.parts[index], self._moments[index]

    def share(self, log_mass: float) -> float:
        """Of the mass found so far."""
        return math.exp(min(log_mass - self._log_mass, 0.0))

    def distances(self, values: np.ndarray) -> np.ndarray:
        """Of each row of values of `fn` from the mean, in standard deviations of the quantity that is furthest out."""
        gaps = np.maximum(abs(values - self._mean) - 1e-5 * abs(self._mean), 0)
        return np.asarray(np.nan_to_num(gaps / self._sd, nan=0.0, posinf=1e30).max(axis=-1, initial=0.0))

    def least_mass(self, values: np.ndarray) -> np.ndarray:
        """The log mass that a run could just notice, if `fn` had each row of values there."""
        return self._log_mass + coverage.least_log_share(self.distances(values), self.ess)

    def patience(self, log_masses: Any, values: np.ndarray) -> np.ndarray:
        """The transitions that a visit may last, to this much mass where `fn` has each row of values.

        Visits of length T add m D² T to a run's variance. If that is large they are also few, and a run may make none.
        """
        shares = np.exp(np.clip(log_masses - self._log_mass, SETTINGS.covering.negligible, 0))
        return np.asarray(SETTINGS.covering.visits / (shares * (1 + self.distances(values)) ** 2))

    def is_mild(self, log_mass: float, values: np.ndarray) -> bool:
        """Whether a tail with these draws of `fn` matters so little that long visits to it would do no harm."""
        return bool(np.median(self.patience(log_mass, values)) > SETTINGS.covering.mild)

    def uncovered(
        self, positions: np.ndarray, logdensities: np.ndarray, since: int = 0, *, typical: bool = False
    ) -> np.ndarray:
        """For rows on any leading axes. The maps before `since` are known to leave them uncovered.

        With `typical`, a map covers only the log ratios up to its median.
        """
        rows, values = positions.reshape(-1, positions.shape[-1]), logdensities.ravel()
        left = np.isfinite(values)
        for part, level in zip(self.parts[since:], self._levels[since:], strict=True):
            level -= max(part.ceiling - np.median(part.mode.walk.log_ratios), 0) if typical else 0
            if left.any():
                left[left] = ~(values[left] - log_density(lean(part.mode.transport), rows[left], np) <= level)
        return left.reshape(logdensities.shape)

    def nearest(self, positions: np.ndarray) -> Mode:
        """The mode whose map gives the rows the highest density."""
        modes = [mode for mode in self.kept if not mode.overlaps] or self.kept
        logs = np.nan_to_num([log_density(lean(mode.transport), positions, np) for mode in modes], nan=-np.inf)
        return modes[int(np.argmax(np.median(logs, axis=1)))]

    def holds(self, walk: Walk) -> bool:
        """Whether a quarter of the chains have ended among the mass of the maps so far, where half are typical."""
        return bool(self.uncovered(walk.positions[-2:], walk.logdensities[-2:], typical=True).mean() < 7 / 8)
