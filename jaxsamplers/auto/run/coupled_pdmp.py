"""The recipes for coupled processes: choose the refreshment and the bound, then couple."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxsamplers.auto.run.pairs import POOL, PoolFrame, frame, make_plan, rehearse
from jaxsamplers.auto.run.plan import Plan, Problem
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.engine.batches import StepCapError
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.pdmp import bounds, processes
from jaxsamplers.pdmp.particle import Motion
from jaxsamplers.unbiased.bouncing import BouncingPair
from jaxsamplers.unbiased.coordinates import CoordinatePair
from jaxsamplers.unbiased.estimators import acrg
from jaxsamplers.unbiased.pairs import Pair

_PATIENCE = 30_000  # steps that a pilot gives a pair to meet
_GLANCE = 1000  # and that it gives a Boomerang whose reference is the map's normal
_FEW_BOUNCES = 0.15  # a unit of time, for a reference that fits
_WIDENING = 2.0
_PILOT_LAG = 3.0
_TIGHTENINGS = 3
_K, _M = 1, 10  # in lags, and the lag is the 90% quantile of the meeting times
_REHEARSED = 2  # the last lag of the pilot that measures the ESS


@dataclasses.dataclass
class _Trials:
    """Pilots of one kind of process behind the map."""

    problem: Problem
    frame: PoolFrame
    make: Callable[..., processes.Process]
    kind: Callable[..., Pair]
    length: float = 1.0  # of the local bound's horizon, before any tightening
    tightenings: int = 0

    def sampler(self, rate: float, k: int, m: int, lag: float) -> Pair:
        bound = bounds.local_bound(length=self.length * 0.6**self.tightenings, margin=2.0**self.tightenings)
        return self.kind(Motion(self.frame, self.make(rate, bound=bound)), acrg(k, m, lag=lag))

    def meet(self, rate: float, max_steps: int) -> Harvest | None:
        """Run pairs until they meet, with a more careful bound for as long as that is broken. None if one does not."""
        for _ in range(_TIGHTENINGS + 1):
            try:
                sampler = self.sampler(rate, 0, 0, _PILOT_LAG)
                harvest = self.problem.pilot(sampler, POOL, max_steps=max_steps, may_cut=0)
            except StepCapError:
                return None
            if not harvest.sums.counters["violations"] or self.tightenings == _TIGHTENINGS:
                break
            self.tightenings += 1
        return harvest

    def choose(self, rates: tuple[float, ...]) -> tuple[float, Harvest]:
        """Try refreshment rates in turn, for as long as the pairs meet in fewer steps."""
        chosen, best = rates[0], None
        for rate in rates:
            harvest = self.meet(rate, min(2 * best.sums.longest, _PATIENCE) if best else _PATIENCE)
            if best and (harvest is None or harvest.sums.steps > 0.8 * best.sums.steps):
                break
            chosen, best = rate, harvest
        if best is None:
            raise SamplingError(
                f'A pilot pair had not met after {_PATIENCE:,} steps. Use method="coupled-hmc" in many dimensions, '
                '"restore" for several modes or a funnel, or reparameterise the target.'
            )
        return chosen, best


def _start(problem: Problem, make: Callable[..., processes.Process], kind: Callable[..., Pair]) -> _Trials:
    problem.check_smooth(order=1)
    return _Trials(problem, frame(problem), make, kind)


def _plan(trials: _Trials, rate: float, harvest: Harvest) -> Plan:
    """Freeze a process, given the pilot in which its pairs met."""
    problem = trials.problem
    lag = float(np.quantile(harvest.records["meeting_time"], 0.9))
    ess, doubts = rehearse(problem, trials.sampler(rate, _K, _REHEARSED, lag), 10 * _PATIENCE)
    steps_a_time = harvest.sums.steps / np.sum(harvest.records["meeting_time"] + _PILOT_LAG)
    note = (
        f"Pairs: refreshment rate {rate:.2g}; 90% of pilot pairs met within one lag of "
        f"{lag:.3g}; ACRG with k = {_K} and m = {_M} lags."
    )
    ess *= (_M - _K + 1) / (_REHEARSED - _K + 1)
    evaluations = 2 * steps_a_time * lag * (_M + 1)
    return make_plan(problem, trials.sampler(rate, _K, _M, lag), ess, evaluations, 100 * _PATIENCE, note, doubts)


def tune_bps(problem: Problem) -> Plan:
    trials = _start(problem, processes.bouncy_particle, BouncingPair)
    return _plan(trials, *trials.choose((math.sqrt(problem.target.dimension),)))


def tune_boomerang(problem: Problem) -> Plan:
    """A Boomerang is very slow to leave a tail heavier than its reference's, so that is widened unless it fits."""
    trials = _start(problem, processes.boomerang, BouncingPair)
    if harvest := trials.meet(1.0, _GLANCE):
        time = np.sum(2 * harvest.records["meeting_time"] + _PILOT_LAG)
        if harvest.sums.counters["events"] / time < 1 + _FEW_BOUNCES:
            return _plan(trials, 1.0, harvest)
    trials = dataclasses.replace(trials, frame=frame(problem, _WIDENING), length=1.2 / _WIDENING, tightenings=0)
    return _plan(trials, *trials.choose((_WIDENING * math.sqrt(problem.target.dimension),)))


def tune_coordinate(problem: Problem) -> Plan:
    def make(rate: float, bound: bounds.Bound) -> processes.Process:
        return processes.on_off_coordinate(rate, bound=bound, off_rate=rate / problem.target.dimension)

    trials = _start(problem, make, CoordinatePair)
    return _plan(trials, *trials.choose((1.0, 3.0)))
