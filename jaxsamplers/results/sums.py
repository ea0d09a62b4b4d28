"""Sums over replicates, merged on the host in float64, and the ratio estimator made from them."""

import dataclasses
import math

import numpy as np

from jaxsamplers.base.trees import float_dtype

#: Before the name of one of `Info.drifts`, these name the counters of its totals over replicates and of their squares.
DRIFT, DRIFT_SQUARED = "drift/", "squared drift/"


@dataclasses.dataclass(frozen=True)
class Sums:
    """Everything the estimator needs from any number of finished replicates.

    Replicate i visits points with weights w. Its weight is W = Σ w, and its total is F = Σ w (f - centre).
    The estimate is centre + ΣF / ΣW, with the variance of Wang et al. (2021), theorem 27. Where each W is 1, as
    for unbiased estimators, that is the plain mean and its usual standard error.
    """

    centre: np.ndarray
    replicates: int
    weight: float  # Σ W
    weight_squared: float  # Σ W²
    total: np.ndarray  # Σ F
    total_squared: np.ndarray  # Σ F²
    cross: np.ndarray  # Σ F W
    square: np.ndarray  # Σ w (f - centre)², over every point
    largest: np.ndarray  # max |F|
    steps: int  # lane steps spent on replicates
    lane_steps: int  # lane steps spent in all, idle ones too
    evaluations: int
    longest: int  # steps in the longest replicate
    capped: int  # replicates stopped at the step cap: only a pilot may have any
    counters: dict[str, float]  # the sampler's own, summed over steps
    maxima: dict[str, float]  # the sampler's own, maximised over steps

    def merge(self, other: "Sums") -> "Sums":
        """The sums over both sets of replicates, which must share a centre."""
        merged = {
            field.name: getattr(self, field.name) + getattr(other, field.name)
            for field in dataclasses.fields(self)
            if field.name not in ("centre", "largest", "longest", "counters", "maxima")
        }
        return Sums(
            centre=self.centre,
            largest=np.maximum(self.largest, other.largest),
            longest=max(self.longest, other.longest),
            counters={name: value + other.counters[name] for name, value in self.counters.items()},
            maxima={name: max(value, other.maxima[name]) for name, value in self.maxima.items()},
            **merged,
        )

    @property
    def mean(self) -> np.ndarray:
        return self.centre + self.total / self.weight

    @property
    def variance(self) -> np.ndarray:
        """The variance of f under the target. Signed weights can make it negative."""
        second = self.square / self.weight
        variance = second - (self.total / self.weight) ** 2
        return np.where(abs(variance) <= 1e-6 * abs(second), 0.0, variance)

    @property
    def residual(self) -> np.ndarray:
        """Σ (F - W ΣF/ΣW)²: the squared deviations of the replicates."""
        offset = self.total / self.weight
        return np.maximum(self.total_squared - 2 * offset * self.cross + offset**2 * self.weight_squared, 0)

    @property
    def stderr(self) -> np.ndarray:
        if self.replicates < 2:
            return np.full_like(self.total, np.nan)
        return np.sqrt(self.residual * self.replicates / (self.replicates - 1)) / self.weight

    @property
    def ess(self) -> np.ndarray:
        """Independent draws that would give the same standard error. NaN for a constant."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.variance > 0, self.variance / self.stderr**2, np.nan)

    @property
    def weight_ess(self) -> float:
        """The number of equally weighted replicates that these are worth."""
        return self.weight**2 / self.weight_squared if self.weight_squared > 0 else 0.0

    def log_evidence(self, log_constant: float) -> tuple[float, float]:
        """log(C × mean W) and its standard error, for methods in which that product is the evidence.

        The error includes the rounding of a log-density of that size, which no number of replicates removes.
        """
        value = float(log_constant) + math.log(self.weight / self.replicates)
        if self.replicates < 2:
            return value, math.nan
        variance = max(self.replicates / self.weight_ess - 1, 0.0) / (self.replicates - 1)
        return value, math.hypot(math.sqrt(variance), float(np.finfo(float_dtype()).eps) * max(abs(value), 1))
