"""What a tuning recipe is given, and what it returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtri

from jaxsamplers.auto.fit import Fit
from jaxsamplers.base import checks, random
from jaxsamplers.base.names import rows
from jaxsamplers.base.tracing import Pinned
from jaxsamplers.engine import driver
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.sampler import Harvest, Sampler
from jaxsamplers.results.sums import Sums

#: Pilots are noisy, so the main run aims this far above the ESS that was asked for.
_MARGIN = 1.2
_MAX_EVALUATIONS_A_SAMPLE = 20_000


@dataclasses.dataclass(frozen=True)
class Problem:
    """A checked and fitted target, and what the user wants of it."""

    fit: Fit
    fn: Pinned | None
    centre: np.ndarray  # the flattened value of `fn` at a typical position
    target_ess: float
    lanes: int | None
    rng: np.random.Generator  # all the randomness of tuning, independent of the main run's

    def pilot(
        self,
        sampler: Sampler,
        num_replicates: int,
        *,
        num_draws: int = 0,
        max_steps: int | None = None,
        may_cut: int | None = None,
    ) -> Harvest:
        """A trial run. It shares its compiled program with any run of the same shapes and lane count.

        Replicates that reach `max_steps` are cut short, and counted in `sums.capped`. More than `may_cut` of
        them end the pilot at once, with a `StepCapError`.
        """
        return driver.collect(
            random.host_key(self.rng),
            Job(sampler, self.fn),
            num_replicates,
            num_draws=num_draws,
            num_lanes=self.lanes,
            max_steps=max_steps,
            centre=self.centre,
            may_cut=num_replicates if may_cut is None else may_cut,
        )

    def points(self, positions: Any) -> np.ndarray:
        """A pilot's draws as float64 rows, in the coordinates of the fit."""
        warp = self.fit.target.warp
        return rows(positions) if warp is None else warp.inverse(rows(positions))


@dataclasses.dataclass(frozen=True)
class Plan:
    """A tuned and frozen sampler."""

    sampler: Sampler
    ess_per_replicate: float  # of the worst quantity
    evaluations_per_replicate: float
    min_replicates: int = 256  # fewer would make the error bar unreliable
    max_steps: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def warned(self, *warnings: str) -> "Plan":
        return dataclasses.replace(self, warnings=(*self.warnings, *warnings))

    def replicates_for(self, target_ess: float) -> int:
        """The count that should give this ESS, within a budget. `estimate` warns of any shortfall."""
        wanted = _MARGIN * target_ess / max(self.ess_per_replicate, 1e-300)
        affordable = _MAX_EVALUATIONS_A_SAMPLE * target_ess / self.evaluations_per_replicate
        return max(self.min_replicates, math.ceil(min(wanted, affordable, checks.MAX_COUNT)))


Recipe: TypeAlias = Callable[[Problem], Plan]


def ess_per_replicate(sums: Sums) -> float:
    """For the worst quantity that varies. If none does, the ESS of the replicates' weights."""
    ess = sums.ess[np.isfinite(sums.ess)]
    return float(ess.min() if ess.size else sums.weight_ess) / sums.replicates


def step_factor(accepted: float, transitions: float, wanted: float, power: int) -> float:
    """What to multiply a step size by, to move its acceptance rate towards `wanted`.

    The rate is about 2 Φ(-c εᵖ), where the power p is 1 for RWM, 3 for MALA and 2 for HMC.
    """
    rate = (accepted + 1) / (transitions + 2)
    return float(np.clip((ndtri(wanted / 2) / ndtri(rate / 2)) ** (1 / power), 0.3, 1.5))


def misbehaviour(sums: Sums, replicates: str) -> str | None:
    """What is wrong with the weights of a pilot's replicates, if anything. `replicates` is their name."""
    if sums.capped:
        return f"{sums.capped} of {sums.replicates:,} pilot {replicates} were far too long"
    if sums.weight_ess < 0.02 * sums.replicates:
        return f"{sums.replicates:,} pilot {replicates} were worth only {sums.weight_ess:.0f} equal ones"
    return None
