"""What a tuning recipe is given, and what it returns."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.explore.budget import budget
from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.base import checks, random
from jaxsamplers.engine import batches
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.sampler import Harvest, Sampler
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.transport import for_device
from jaxsamplers.results import tails
from jaxsamplers.results.sums import Sums
from jaxsamplers.targets import smoothness
from jaxsamplers.targets.target import Target


@dataclasses.dataclass(frozen=True)
class Problem:
    """An explored target, and what the user wants of it."""

    ensemble: Ensemble
    modes: list[Mode]  # the heaviest first
    target_ess: float
    lanes: int | None

    @property
    def target(self) -> Target:
        return self.ensemble.target

    @property
    def mapped(self) -> Target:
        """The target behind the map of its heaviest mode."""
        return dataclasses.replace(self.target, warp=for_device(self.modes[0].transport))

    @functools.cached_property
    def gaussians(self) -> list[Affine]:
        """One for each mode, in the user's coordinates."""
        return [Affine.fit(mode.walk.sample(), self.ensemble.rng) for mode in self.modes]

    @functools.cached_property
    def centre(self) -> np.ndarray:
        """A typical value of the flattened `fn`."""
        return np.nan_to_num(np.median(self.modes[0].values[-4:], axis=(0, 1)), posinf=0.0, neginf=0.0)

    def check_smooth(self, order: int) -> None:
        draws = self.ensemble.rng.permutation(self.modes[0].walk.sample().points)
        smoothness.check(self.target, draws, order=order, evaluate=self.ensemble.raw)

    def pilot(
        self, sampler: Sampler, count: int, *, max_steps: int | None = None, may_cut: int | None = None
    ) -> Harvest:
        """A trial run. It shares its compiled program with any run of the same shapes and lane count.

        Replicates that reach `max_steps` are cut short, and counted in `sums.capped`. More than `may_cut` of
        them end the pilot at once, with a `StepCapError`.
        """
        self.ensemble.begin("running pilots")
        harvest = batches.collect(
            random.host_key(self.ensemble.rng),
            Job(sampler, self.ensemble.fn),
            count,
            num_lanes=self.lanes,
            max_steps=max_steps,
            centre=self.centre,
            may_cut=count if may_cut is None else may_cut,
            report=lambda *_: self.ensemble.spend(0),
        )
        self.ensemble.spend(harvest.sums.evaluations)
        return harvest


class WarmupReference(NamedTuple):
    """What tuning saw from the target's side, to hold the answer against."""

    log_evidence: float
    error: float
    suspects: str  # the coordinates in which the map fits worst
    mean: Any = None  # these three are of `fn`, over the chains of a single mode
    stderr: Any = None
    ess: Any = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """A tuned and frozen sampler."""

    sampler: Sampler
    ess_per_replicate: float  # of the worst quantity
    evaluations_per_replicate: float
    min_replicates: int = SETTINGS.running.fewest_replicates
    max_steps: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    reference: WarmupReference | None = None
    rounding: tuple[float, float] = (0.0, 0.0)  # what the working precision adds to the log evidence, and its error
    tuning: tuple[tuple[str, float], ...] = ()  # named numbers, for the result's diagnostics
    fitted: Any = None  # the `FittedMap` that the result keeps

    def warned(self, *warnings: str) -> "Plan":
        return dataclasses.replace(self, warnings=(*self.warnings, *warnings))

    def distrusted(self, *warnings: str) -> "Plan":
        """More replicates would not mend such a plan, so it gets the fewest."""
        return dataclasses.replace(self.warned(*warnings), ess_per_replicate=math.inf)

    def replicates_for(self, target_ess: float) -> int:
        """The count that should give this ESS, within a budget. `estimate` warns of any shortfall."""
        wanted = SETTINGS.running.margin * target_ess / max(self.ess_per_replicate, 1e-300)
        affordable = SETTINGS.running.most_a_sample * target_ess / self.evaluations_per_replicate
        return max(self.min_replicates, math.ceil(min(wanted, affordable, checks.MAX_COUNT)))

    def stages(self, target_ess: float) -> list[int]:
        """The counts at which a run may end. Only a trusted plan with a reference has more than one.

        Stopping by what a run has shown leaves a bias far under its error, but would spoil an unbiased method.
        """
        first = self.replicates_for(target_ess)
        if self.reference is None or self.warnings:
            return [first]
        cost, spent = first * self.evaluations_per_replicate, dict(self.tuning).get("tuning_evaluations", 0)
        most = max(np.clip(budget(target_ess) / cost, *SETTINGS.running.growth), SETTINGS.running.repaid * spent / cost)
        return sorted(
            {min(math.ceil(first * 2**power), checks.MAX_COUNT) for power in np.arange(0, math.log2(most) + 0.1, 0.25)}
        )


def next_stage(plan: Plan, target_ess: float, harvest: Harvest) -> int:
    """A run goes on while its ESS is short, or while a rare excursion leaves its error bars in doubt."""
    sums, stages = harvest.sums, plan.stages(target_ess)
    with np.errstate(all="ignore"):
        doubtful = bool(tails.doubts(sums, harvest.heaviest, [""] * len(sums.total), "", plan.sampler.dominant_share))
        lack = target_ess / (ess_per_replicate(sums) * sums.replicates) if sums.weight > 0 else 0.0
    wanted = sums.replicates * (2 if doubtful else min(lack, 4) if lack > SETTINGS.running.close else 1)
    return max(next((count for count in stages if count >= wanted), stages[-1]), sums.replicates)


Recipe: TypeAlias = Callable[[Problem], Plan]


def ess_per_replicate(sums: Sums) -> float:
    """For the worst quantity that varies. If none does, the ESS of the replicates' weights."""
    ess = sums.ess[np.isfinite(sums.ess)]
    return float(ess.min() if ess.size else sums.weight_ess) / sums.replicates
