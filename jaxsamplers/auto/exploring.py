"""Fitting a law, and if need be a change of variables, to pilot tours of jump Restore.

Every regenerative recipe starts here.
"""

import dataclasses
import math

import numpy as np

from jaxsamplers.auto.fit import Fit
from jaxsamplers.auto.law import Law
from jaxsamplers.auto.recipe import Plan, Problem
from jaxsamplers.auto.settings import Setting, StepSizes
from jaxsamplers.auto.warping import fit_warp, has_heavy_tails, unopened_neck
from jaxsamplers.base import names
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, as_float
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.restore.jump_process import JumpRestore
from jaxsamplers.results import tails

MAX_DIMENSION = 100  # above it there is no warp, and `auto` gives up on a law that is not close
_ROUNDS = 10
_CLOSE = 0.35  # the law is close once tours of about one step are worth this share of equal ones
_EVEN = 0.44  # the same for long tours, of which a perfect law gives 0.56
_VALLEY = 2.0  # in log-density: a chain crosses a shallower one freely


class Explorer:
    """What the pilots have learnt so far. `problem` and `law` are in the coordinates of the latest warp."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.law, self.log_evidence = problem, Law.around(problem.fit), problem.fit.log_mass
        self.steps, self.unwarped = StepSizes(problem.fit.target.dimension), problem.fit.probe
        self.draws: PyTree = None  # of the last pilot that kept any

    def sampler(self, setting: Setting) -> JumpRestore:
        target, kernel = self.problem.fit.target, self.steps.kernel(setting, self.law.local_scale())
        return JumpRestore(target, self.law.on_device(target.layout), self.log_constant(setting), kernel)

    def log_constant(self, setting: Setting) -> np.ndarray:
        return as_float(self.log_evidence + math.log(setting.ratio))

    def pilot(self, setting: Setting, tours: float, num_draws: int = 0) -> Harvest:
        """Run a pilot, and update the evidence and the kernel's step from it."""
        sampler, longest = self.sampler(setting), int(200 * setting.steps_a_tour)
        harvest = self.problem.pilot(sampler, max(int(tours), 512), num_draws=num_draws, max_steps=longest)
        if not harvest.sums.weight > 0:
            raise SamplingError(
                "No pilot tour reached a point of positive density, so the target's support is very thin. "
                "Use unconstrained parameters."
            )
        self.log_evidence = harvest.sums.log_evidence(sampler.log_constant)[0]
        self.steps.adapt(setting, harvest.sums.counters)
        self.draws = harvest.draws if num_draws else self.draws
        return harvest

    def refit(self, harvest: Harvest, split: bool = False) -> None:
        points = self.problem.points(harvest.draws)
        with np.errstate(all="ignore"):
            self.law = (self.law.split if split else self.law.refit)(points, _worth(harvest, points), self.problem.rng)

    def straighten(self, rows: np.ndarray, worth: float) -> None:
        """Change variables if the draws show a curve, a funnel or heavy tails, and start the law afresh there."""
        fit = self.problem.fit
        with np.errstate(all="ignore"):
            warp = fit_warp(self.unwarped, rows, worth)
        if warp is None:
            return
        warped = fit.warped(warp, warp.inverse(rows), self.log_evidence)
        law = Law.around(warped)
        if len(fit.components) > 1 and not (warp.drivers.any() and self.joins_modes(warped, law)):
            return
        if fit.target.warp is None:
            self.steps = StepSizes(fit.target.dimension)
        self.problem, self.law = dataclasses.replace(self.problem, fit=warped), law

    def joins_modes(self, warped: Fit, law: Law) -> bool:
        """Whether the modes were points of one curved ridge, so that under the warp no valley parts them.

        True modes must keep a component each. A refit to a noisy pilot could otherwise lose one without trace.
        """
        assert warped.target.warp is not None
        modes = warped.target.warp.inverse(np.array([component.mean for component in self.problem.fit.components]))
        lines = np.linspace(modes[:1], modes, 17)
        heights = warped.probe(lines.reshape(-1, modes.shape[1]))[0].reshape(len(lines), -1)
        dips = np.minimum(heights[0], heights[-1]) - heights.min(axis=0)
        log_weights = heights[-1] - law.log_terms(modes)[0] - self.log_evidence
        return bool(dips.max() < _VALLEY and log_weights.max() < 2 + 0.05 * modes.shape[1])

    @property
    def size(self) -> int:
        """Tours in a pilot: more where there is more to fit, or more to gain in the main run."""
        wanted = np.clip(self.problem.target_ess / 20, 3000, 10_000)
        return int(np.clip(3 * self.problem.fit.target.dimension**2, wanted, 20_000))

    @property
    def can_warp(self) -> bool:
        """A law that has been split keeps its coordinates."""
        fit = self.problem.fit
        return len(self.law.parts) == len(fit.components) and fit.target.dimension <= MAX_DIMENSION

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

    def fit_by_exploring(self) -> None:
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
            if self.can_warp and not settled:
                rows = [*(rows[-2:] if neck else []), names.rows(harvest.draws)]
                self.straighten(np.concatenate(rows), _worth(harvest, rows[-1]))
            self.refit(harvest, split=index in (3, 6) and share < _EVEN and not neck)
            if settled:
                break

    def describe(self, setting: Setting) -> str:
        count = len(self.law.parts)
        return (
            f"Tuning: {self.steps.describe(setting)}; the constant is {setting.ratio:g} times the evidence; "
            f"the fitted law has {count} component{'s' * (count > 1)}."
        )

    def disclose_warp(self, plan: Plan) -> Plan:
        """Note a change of variables, and warn of a neck that it has not opened."""
        fit = self.problem.fit
        if fit.target.warp is None:
            return plan
        note = "The sampler runs under a fitted change of variables that straightens the target."
        plan, points = dataclasses.replace(plan, notes=(*plan.notes, note)), self.problem.points(self.draws)
        index = unopened_neck(fit.probe, points)
        if index is None:
            return plan
        name = names.element_names(fit.target.layout.unflatten(points[0]))[index]
        return plan.warned(
            f"The target has a funnel along {name} whose neck the pilots do not reach, so mass may be missed and the "
            "error bars cannot be trusted. Write the model in non-centred form."
        )


def explore(problem: Problem) -> Explorer:
    """Fit the law by short tours, or failing that by long ones."""
    explorer = Explorer(problem)
    if not explorer.fit_closely():
        explorer.fit_by_exploring()
    return explorer


def _worth(harvest: Harvest, points: np.ndarray, blocks: int = 30) -> float:
    """What share of an independent draw each point is worth. They are in the order of their tours."""
    means = np.array([block.mean(axis=0) for block in np.array_split(points, blocks)])
    ess = np.median(blocks * points.var(axis=0) / np.maximum(means.var(axis=0), 1e-300))
    return min(1.0, max(harvest.sums.weight_ess, float(ess)) / len(points))
