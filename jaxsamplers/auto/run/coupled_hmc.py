"""The recipe for coupled HMC: tune single chains, freeze the kernel, then couple.

Efficiency is counted in evaluations, never in seconds, so that one key always gives one answer.
"""

import contextlib
import dataclasses
import math

import numpy as np

from jaxsamplers.adaptation.step_size import Controller
from jaxsamplers.auto.run.pairs import POOL, PoolFrame, frame, make_plan, rehearse
from jaxsamplers.auto.run.plan import Plan, Problem, ess_per_replicate
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float
from jaxsamplers.engine.batches import StepCapError
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.kernels.hamiltonian import Hamiltonian
from jaxsamplers.unbiased.chains import CoupledChains
from jaxsamplers.unbiased.meetings import choose_k_and_m

_ROUNDS = 8
_JITTER = 0.5
_ACCEPTANCE = 0.87
_QUARTER_TURN = 1.65  # a trajectory of about π / 2 forgets its start on a whitened Gaussian
_MAX_LEAPFROGS = 128
_MEASURED = 11  # iterations in a pilot that measures mixing
_BRISK = 0.4  # effective samples an iteration, from which longer trajectories cannot pay
_PATIENCE = 2000  # steps that a pilot gives a pair to meet
_STRAGGLERS = POOL // 20  # pairs of that pilot that need not


@dataclasses.dataclass
class Tuner:
    """What the pilots have learnt so far."""

    problem: Problem
    frame: PoolFrame
    step_size: float
    length: float  # of the mean trajectory
    ceiling: float = math.inf  # below the step sizes that have diverged

    @classmethod
    def start(cls, problem: Problem) -> "Tuner":
        """From the exploring chains' kernel. An ordinary leapfrog needs shorter steps in many dimensions."""
        mode = problem.modes[0]
        step_size = min(1.6 / problem.target.dimension**0.25, 1.1, mode.step)
        return cls(problem, frame(problem), step_size, max(_QUARTER_TURN, mode.step * mode.leapfrogs / 2))

    @property
    def kernel(self) -> Hamiltonian:
        """The fewest leapfrog steps that cover the length."""
        longest = self.length / (1 - _JITTER / 2)
        count = int(np.clip(math.ceil(longest / self.step_size - 0.1), 2, _MAX_LEAPFROGS))
        return Hamiltonian(as_float(min(self.step_size, longest / count)), np.int32(count), as_float(_JITTER))

    def sampler(self, k: int, m: int, lag: int | None = None) -> CoupledChains:
        """With no lag, a single chain. It shares the pair's compiled program."""
        counts = np.int32(k), np.int32(m), np.int32(lag or 1)
        return CoupledChains(self.frame, self.kernel, *counts, np.bool_(lag is not None))

    def pilot(self, k: int, m: int) -> tuple[Harvest, bool]:
        """Run single chains and adjust the step. Return with them whether it was about right."""
        harvest = self.problem.pilot(self.sampler(k, m), POOL)
        counters, used = harvest.sums.counters, float(self.kernel.step_size)
        # A path that leaves the support does so at any step size.
        rate = (counters["accepted"] + 1) / (counters["transitions"] - counters["exits"] + 2)
        factor = Controller(_ACCEPTANCE).factor(rate, 0)
        if counters["divergences"]:
            self.ceiling = 0.7 * used
        self.step_size = min(used * factor, self.ceiling)
        if confined := counters["exits"] > 0.4 * counters["transitions"]:
            self.length *= 0.6
        return harvest, factor > 0.85 and not counters["divergences"] and not confined

    def adapt(self) -> None:
        for _ in range(_ROUNDS):
            if self.pilot(1, 6)[1]:
                break

    def choose_length(self) -> float:
        """Double the trajectories while that pays. Return the effective samples an iteration."""
        best_length, best_mixing, best_score = self.length, 0.0, 0.0
        for _ in range(5):
            leapfrogs, length = int(self.kernel.num_steps), self.length
            mixing = ess_per_replicate(self.pilot(1, _MEASURED)[0].sums) / _MEASURED
            # Even a chain that stands still is worth one sample, so that one is taken off.
            score = max(mixing - 0.7 / _MEASURED, 1e-3) / (leapfrogs + 2)
            if score < 0.9 * best_score:
                break
            best_length, best_mixing, best_score = length, mixing, score
            if mixing > _BRISK or leapfrogs == _MAX_LEAPFROGS or self.length < length:
                break
            self.length *= 2
        self.length = best_length
        return best_mixing

    def meeting_times(self) -> tuple[np.ndarray, bool]:
        """Those of a pilot, and whether trajectories had to be shortened: long ones can be chaotic."""
        for attempt in range(4):
            limits = {"max_steps": _PATIENCE // 4 * (attempt + 1), "may_cut": _STRAGGLERS}
            with contextlib.suppress(StepCapError):
                return self.problem.pilot(self.sampler(0, 0, 3), POOL, **limits).records["meeting_time"], attempt > 0
            self.length /= 2
        raise SamplingError(
            f"More than {_STRAGGLERS} of {POOL} pilot pairs of HMC chains had not met after {_PATIENCE // 2:,} "
            "iterations, as happens with several modes, a funnel, or kinks in many dimensions. Smooth or "
            'reparameterise the target, or use method="restore" or "kkt" if it has several modes.'
        )


def tune(problem: Problem) -> Plan:
    tuner = Tuner.start(problem)
    tuner.adapt()
    mixing = tuner.choose_length()
    times, shortened = tuner.meeting_times()
    k, m = choose_k_and_m(times, lag=1)
    sampler, kernel = tuner.sampler(k, m, k), tuner.kernel
    max_steps = 20 * m + 10 * _PATIENCE
    ess = mixing * (m - k + 1)
    doubts: tuple[str, ...] = ()
    if mixing < _BRISK or shortened:  # short pilots cannot measure slow mixing
        ess, doubts = rehearse(problem, tuner.sampler(k, 3 * k, k), max_steps)
        ess *= (m - k + 1) / (2 * k + 1)
    note = (
        f"Pairs: HMC with {kernel.num_steps} leapfrog steps of up to {kernel.step_size:.2g}; "
        f"90% of pilot pairs met within k = {k} iterations; m = {m}, lag {k}."
    )
    evaluations = (m + k) * (int(kernel.num_steps) + 1)
    return make_plan(problem, sampler, ess, evaluations, max_steps, note, doubts)
