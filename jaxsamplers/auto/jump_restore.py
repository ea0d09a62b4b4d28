"""The recipe for jump Restore: fit the regeneration law, then pick the kernel and C by measured efficiency.

Efficiency is counted in evaluations, never in seconds, so that one key always gives one answer.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxsamplers.auto.law import Law
from jaxsamplers.auto.recipe import Plan, Problem, ess_per_replicate, misbehaviour, step_factor
from jaxsamplers.auto.warping import fit_warp, has_heavy_tails, unopened_neck
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.kernels.hamiltonian import Hamiltonian
from jaxsamplers.restore.jump_process import JumpRestore
from jaxsamplers.results import names, tails

_ROUNDS = 10
_CLOSE = 0.35  # the law is close once tours of about one step are worth this share of equal ones
_EVEN = 0.44  # the same for long tours, of which a perfect law gives 0.56
_LONG_RUN = 100_000
_MAX_DIMENSION = 100  # above it, `auto` gives up on a law that is not close
_WARP_NOTE = "Tours run under a fitted change of variables that straightens the target."


class Setting(NamedTuple):
    leapfrogs: int  # 0 is a random walk, and 1 is MALA
    ratio: float  # C over the evidence

    @property
    def steps_a_tour(self) -> float:
        return 1 + max(self.leapfrogs, 1) / self.ratio

    @property
    def kernel_name(self) -> str:
        return ("RWM", "MALA", f"HMC with {self.leapfrogs} leapfrog steps")[min(self.leapfrogs, 2)]


_NEAR = (Setting(1, 1.0), Setting(1, 4.0), Setting(0, 4.0))
_FAR = (Setting(16, 0.125), Setting(6, 0.125), Setting(6, 0.5), Setting(3, 0.5), Setting(1, 1.0))


@dataclasses.dataclass
class Tuner:
    """What the pilots have learnt so far."""

    problem: Problem
    law: Law
    log_evidence: float
    step_sizes: list[float]  # for RWM, MALA and HMC

    @classmethod
    def start(cls, problem: Problem) -> "Tuner":
        return cls(problem, Law.around(problem.fit), problem.fit.log_mass, _first_steps(problem.fit.target.dimension))

    def sampler(self, setting: Setting) -> JumpRestore:
        target = self.problem.fit.target
        kernel = Hamiltonian(
            step_size=as_float(self.step_sizes[min(setting.leapfrogs, 2)]),
            num_steps=np.int32(max(setting.leapfrogs, 1)),
            jitter=as_float(0.8 if setting.leapfrogs > 1 else 0.3),
            scale=as_float(self.law.local_scale()),
            gradient=np.bool_(setting.leapfrogs > 0),
        )
        log_constant = as_float(self.log_evidence + math.log(setting.ratio))
        return JumpRestore(target, self.law.on_device(target.layout), log_constant, kernel)

    def pilot(self, setting: Setting, tours: float, num_draws: int = 0) -> Harvest:
        """Run a pilot, and update the evidence and the kernel's step from it."""
        sampler, kind = self.sampler(setting), min(setting.leapfrogs, 2)
        longest = int(200 * setting.steps_a_tour)
        harvest = self.problem.pilot(sampler, max(int(tours), 512), num_draws=num_draws, max_steps=longest)
        sums = harvest.sums
        if not sums.weight > 0:
            raise SamplingError(
                "No pilot tour reached a point of positive density, so the target's support is very thin. "
                "Use unconstrained parameters."
            )
        self.log_evidence = sums.log_evidence(sampler.log_constant)[0]
        wanted, power = ((0.3, 1), (0.65, 3), (0.85, 2))[kind]
        self.step_sizes[kind] *= step_factor(sums.counters["accepted"], sums.counters["transitions"], wanted, power)
        return harvest

    def refit(self, harvest: Harvest, split: bool = False) -> None:
        points = self.problem.points(harvest.draws)
        with np.errstate(all="ignore"):
            self.law = (self.law.split if split else self.law.refit)(points, _worth(harvest, points), self.problem.rng)

    def straighten(self, rows: np.ndarray, worth: float) -> None:
        """Change variables if the draws show a curve, a funnel or heavy tails, and start the law afresh there."""
        fit = self.problem.fit
        with np.errstate(all="ignore"):
            warp = fit_warp(rows, worth)
        if warp is None:
            return
        warped = fit.warped(warp, warp.inverse(rows), self.log_evidence)
        law = Law.around(warped)
        if len(fit.components) > 1:
            # A curved ridge can pass for several modes. Give them up only if the new law reaches every one.
            modes = warp.inverse(np.array([component.mean for component in fit.components]))
            log_weights = warped.probe(modes)[0] - law.log_terms(modes)[0] - self.log_evidence
            if not (warp.drivers.any() and log_weights.max() < 2 + 0.05 * len(warp.shift)):
                return
        if fit.target.warp is None:
            self.step_sizes = _first_steps(fit.target.dimension)
        self.problem, self.law = dataclasses.replace(self.problem, fit=warped), law

    @property
    def size(self) -> int:
        """Tours in a pilot: more where there is more to fit, or more to gain in the main run."""
        wanted = np.clip(self.problem.target_ess / 20, 3000, 10_000)
        return int(np.clip(3 * self.problem.fit.target.dimension**2, wanted, 20_000))

    @property
    def can_warp(self) -> bool:
        """A law that has been split keeps its coordinates."""
        fit = self.problem.fit
        return len(self.law.parts) == len(fit.components) and fit.target.dimension <= _MAX_DIMENSION

    def fit_closely(self) -> bool:
        """Refit the law to short tours, for as long as that helps. Return whether it ends close."""
        previous = 0.0
        for index in range(_ROUNDS):
            # The first pilot is small, since a law that is far off makes its tours long.
            tours = self.size if index else 3000
            harvest = self.pilot(Setting(0, 4.0), tours, tours)
            share = harvest.sums.weight_ess / harvest.sums.replicates
            if share < 0.02 or harvest.sums.capped:
                return False
            self.refit(harvest)
            if index and (share > 0.6 or share < 1.25 * previous):
                break
            previous = share
        # Several summits with no Laplace fit may be one curved ridge, whose ends short tours never find.
        components = self.problem.fit.components
        if len(components) > 1 and (share < 0.5 or any(component.variational for component in components)):
            return False
        # One radius cannot follow coordinates that are heavy-tailed each on its own, and a warp can.
        points = self.problem.points(harvest.draws)
        if (
            self.can_warp
            and len(self.law.parts) == 1
            and share < 0.8
            and has_heavy_tails(points, _worth(harvest, points))
        ):
            return False
        return share > _CLOSE and not tails.pareto_shape(harvest.heaviest, self.size) > tails.HEAVY_SHAPE

    def fit_by_exploring(self, warp: bool = True) -> None:
        """Refit the law to long HMC tours, which reach what it misses, until they stop becoming more even."""
        best, stale = 0.0, 0
        rows: list[np.ndarray] = []
        for index in range(_ROUNDS):
            harvest = self.pilot(Setting(6, 0.25), self.size / 2, 2 * self.size)
            share = harvest.sums.weight_ess / harvest.sums.replicates
            best, stale = max(best, share), 0 if share > 1.1 * best or harvest.sums.capped else stale + 1
            # Each warp lets the next pilot further into a funnel, which in turn gives a better warp.
            neck = unopened_neck(self.problem.fit.probe, self.problem.points(harvest.draws)) is not None
            settled = index >= 2 and not neck and (share > _EVEN or (stale >= 2 and index >= 4))
            if warp and self.can_warp and not settled:
                rows = [*(rows[-2:] if neck else []), names.rows(harvest.draws)]
                self.straighten(np.concatenate(rows), _worth(harvest, rows[-1]))
            self.refit(harvest, split=index in (3, 6) and share < _EVEN and not neck)
            if settled:
                break

    def choose(self, settings: tuple[Setting, ...]) -> Setting:
        """The most efficient setting. They come safest first, and a later one must win clearly."""
        gradient_cost = 1.1 if self.problem.fit.target.footprint < 100 else 1.5
        # With a larger C or a shorter move, a rare tour in the tails holds more of the error.
        # Only a long run with a close law averages those out.
        short_margin = 1.15 if settings is _NEAR and self.problem.target_ess >= _LONG_RUN else 2.5
        best, best_score = settings[0], 0.0
        for setting in settings:
            harvest = self.pilot(setting, self.size * min(1.0, 25 / setting.steps_a_tour))
            sums = harvest.sums
            cost = sums.steps / sums.replicates * (gradient_cost if setting.leapfrogs else 1.0)
            score = ess_per_replicate(sums) / cost * (0.1 if misbehaviour(harvest.sums, "tours") else 1.0)
            if score > (1.6 if setting.leapfrogs > 1 else short_margin) * best_score:
                best, best_score = setting, score
        return best

    def plan(self, settings: tuple[Setting, ...]) -> tuple[Plan, str | None]:
        """Freeze the best setting. A fresh pilot measures it, since the winning one was partly lucky."""
        setting = self.choose(settings)
        sampler = self.sampler(setting)
        warped = self.problem.fit.target.warp is not None
        tours, longest = self.size * (1 if settings is _NEAR else 2), int(1000 * setting.steps_a_tour)
        harvest = self.problem.pilot(sampler, tours, num_draws=4000 * warped, max_steps=longest)
        step_size = float(sampler.kernel.step_size)  # type: ignore[attr-defined]
        note = (
            f"Tuning: {setting.kernel_name}, step {step_size:.2g}; C is {setting.ratio:g} times the evidence; "
            f"the regeneration law has {len(self.law.parts)} component{'s' * (len(self.law.parts) > 1)}."
        )
        plan = Plan(sampler, ess_per_replicate(harvest.sums), setting.steps_a_tour, min_replicates=4096, notes=(note,))
        if warped:
            plan = dataclasses.replace(plan, notes=(note, _WARP_NOTE), warnings=self.neck_warnings(harvest))
        return plan, misbehaviour(harvest.sums, "tours")

    def neck_warnings(self, harvest: Harvest) -> tuple[str, ...]:
        fit, points = self.problem.fit, self.problem.points(harvest.draws)
        index = unopened_neck(fit.probe, points)
        if index is None:
            return ()
        name = names.element_names(fit.target.layout.unflatten(points[0]))[index]
        return (
            f"The target has a funnel along {name} whose neck the tours do not reach, so mass may be missed and the "
            "error bars cannot be trusted. Write the model in non-centred form.",
        )


def _first_steps(dimension: int) -> list[float]:
    return [2.4 / dimension ** (1 / 2), 1.4 / dimension ** (1 / 6), 1.2 / dimension ** (1 / 4)]


def _worth(harvest: Harvest, points: np.ndarray, blocks: int = 30) -> float:
    """What share of an independent draw each point is worth. They are in the order of their tours."""
    means = np.array([block.mean(axis=0) for block in np.array_split(points, blocks)])
    ess = np.median(blocks * points.var(axis=0) / np.maximum(means.var(axis=0), 1e-300))
    return min(1.0, max(harvest.sums.weight_ess, float(ess)) / len(points))


def attempt(problem: Problem, patient: bool) -> tuple[Plan | None, str | None]:
    """Tune, and say how the tours misbehave if they do. Only a `patient` attempt is sure to give a plan."""
    tuner = Tuner.start(problem)
    if tuner.fit_closely():
        plan, trouble = tuner.plan(_NEAR)
        if trouble is None:
            return plan, None
    if not patient and problem.fit.target.dimension > _MAX_DIMENSION:
        return None, f"no regeneration law came close to the target in {problem.fit.target.dimension} dimensions"
    tuner.fit_by_exploring()
    return tuner.plan(_FAR)


def tune(problem: Problem) -> Plan:
    plan, trouble = attempt(problem, patient=True)
    assert plan is not None
    return with_trouble(plan, trouble)


def with_trouble(plan: Plan, trouble: str | None) -> Plan:
    """Warn that a plan is run although its pilot misbehaved."""
    if trouble is None:
        return plan
    warning = f"Restore's tours misbehave ({trouble}), so the error bars cannot be trusted. Reparameterise the target."
    return dataclasses.replace(plan, warnings=(*plan.warnings, warning))


def fitted_law(problem: Problem) -> tuple[Law, float]:
    """A law fitted to the target, and an estimate of the log evidence, for other recipes to build on."""
    tuner = Tuner.start(problem)
    if not tuner.fit_closely():
        tuner.fit_by_exploring(warp=False)
    return tuner.law, tuner.log_evidence
