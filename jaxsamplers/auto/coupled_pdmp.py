"""The recipes for coupled processes: whiten by short HMC pilots, choose the refreshment and the bound, then couple."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxsamplers.auto.coupled_frame import POOL, Whitening
from jaxsamplers.auto.coupled_hmc import Tuner
from jaxsamplers.auto.coupled_plan import make_plan, rehearse
from jaxsamplers.auto.recipe import Plan, Problem
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.pdmp import bounds, processes
from jaxsamplers.pdmp.particle import Motion
from jaxsamplers.unbiased.bouncing import BouncingPair
from jaxsamplers.unbiased.coordinates import CoordinatePair
from jaxsamplers.unbiased.estimators import acrg
from jaxsamplers.unbiased.pairs import Pair

_PATIENCE = 30_000  # steps that a pilot gives a pair to meet
_TIGHTENINGS = 3
_K, _M = 1, 10  # in lags, and the lag is the 90% quantile of the meeting times
_REHEARSED = 2  # the last lag of the pilot that measures the ESS


@dataclasses.dataclass
class _Trials:
    """Pilots of one kind of process on a whitened target."""

    problem: Problem
    whitening: Whitening
    make: Callable[..., processes.Process]
    kind: Callable[..., Pair]
    tightenings: int = 0

    def sampler(self, rate: float, k: int, m: int, lag: float) -> Pair:
        bound = bounds.local_bound(length=0.6**self.tightenings, margin=2.0**self.tightenings)
        return self.kind(Motion(self.whitening.frame(), self.make(rate, bound=bound)), acrg(k, m, lag=lag))

    def meet(self, rate: float, max_steps: int) -> Harvest:
        """Run pairs until they meet, with a more careful bound for as long as that is broken."""
        for _ in range(_TIGHTENINGS + 1):
            harvest = self.problem.pilot(self.sampler(rate, 0, 0, 3.0), POOL, max_steps=max_steps)
            if not harvest.sums.counters["violations"] or harvest.sums.capped or self.tightenings == _TIGHTENINGS:
                break
            self.tightenings += 1
        return harvest

    def choose(self, rates: tuple[float, ...]) -> tuple[float, Harvest]:
        """Try refreshment rates in turn, for as long as the pairs meet in fewer steps."""
        rate, best = rates[0], self.meet(rates[0], _PATIENCE)
        for other in rates[1:]:
            harvest = self.meet(other, min(2 * best.sums.longest, _PATIENCE))
            if harvest.sums.capped > best.sums.capped or harvest.sums.steps > 0.8 * best.sums.steps:
                break
            rate, best = other, harvest
        return rate, best


def _tune(
    problem: Problem, make: Callable[..., processes.Process], kind: Callable[..., Pair], rates: tuple[float, ...]
) -> Plan:
    tuner = Tuner.start(problem)
    tuner.warm_up()
    trials = _Trials(problem, tuner.whitening, make, kind)
    rate, harvest = trials.choose(rates)
    if harvest.sums.capped:
        raise SamplingError(
            f"{harvest.sums.capped} of {POOL} pilot pairs had not met after {_PATIENCE:,} steps. Use "
            'method="coupled-hmc" in many dimensions, "restore" for several modes, or reparameterise the target.'
        )
    lag = float(np.quantile(harvest.records["meeting_time"], 0.9))
    ess, doubts = rehearse(problem, trials.sampler(rate, _K, _REHEARSED, lag), 10 * _PATIENCE)
    steps_a_time = harvest.sums.steps / np.sum(harvest.records["meeting_time"] + 3.0)
    note = (
        f"Tuning: refreshment rate {rate:.2g} and {tuner.whitening.name}; 90% of pilot pairs met within one lag of "
        f"{lag:.3g}; ACRG with k = {_K} and m = {_M} lags."
    )
    ess *= (_M - _K + 1) / (_REHEARSED - _K + 1)
    evaluations = 2 * steps_a_time * lag * (_M + 1)
    return make_plan(problem, trials.sampler(rate, _K, _M, lag), ess, evaluations, 100 * _PATIENCE, note, doubts)


def tune_bps(problem: Problem) -> Plan:
    return _tune(problem, processes.bouncy_particle, BouncingPair, (math.sqrt(problem.fit.target.dimension),))


def tune_boomerang(problem: Problem) -> Plan:
    """The further the target is from Gaussian, the more it bounces, and the more refreshment a meeting needs."""
    return _tune(problem, processes.boomerang, BouncingPair, (1.0, 2.0, 4.0, 8.0))


def tune_coordinate(problem: Problem) -> Plan:
    def make(rate: float, bound: bounds.Bound) -> processes.Process:
        return processes.on_off_coordinate(rate, bound=bound, off_rate=rate / problem.fit.target.dimension)

    return _tune(problem, make, CoordinatePair, (1.0, 3.0))
