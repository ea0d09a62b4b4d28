"""The recipe for `auto` and "restore": annealed jump Restore, with the chains' own kernel.

Costs are counted in evaluations, never in seconds, so that one key always gives one answer.
"""

import dataclasses
import math

import jax
import numpy as np
from scipy import optimize, special

from jaxsamplers.auto.explore.survey import budget
from jaxsamplers.auto.explore.walks import memory
from jaxsamplers.auto.run import audit, levels
from jaxsamplers.auto.run.levels import Crossing
from jaxsamplers.auto.run.plan import Plan, Problem
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float
from jaxsamplers.maps.transport import Atlas, Transport, for_device
from jaxsamplers.restore import annealed
from jaxsamplers.restore.annealed import ROULETTE

#: A tour whose weights add up to m takes this many times m transitions, and is worth that many of equal weight.
_TRANSITIONS, _WORTH = 1 - math.log(ROULETTE), 2 / (1 + ROULETTE**2)
_LONG = 3.0  # the length of a crossing, from which annealing takes the whole way
_FEWEST, _ESS_A_REPLICATE = 160, 12  # the second bounds the error of the evidence
_VARIANCES = (0.2, 0.7)  # of the log weights
_REFINEMENT = 8  # times the levels that were tried
_SHORTEST = 2.0  # m
_CAUTION = 1.25  # what the trajectories with short steps multiply a cost by
_BRIEF = 0.2  # m times the leapfrog steps of a transition, in a run that is nearly importance sampling
_LONG_RUN = 10  # the cost of a run, over that of its tuning


class ThinSupportError(SamplingError):
    """No draw from the map was inside the support."""


def _transport(problem: Problem, shares: np.ndarray) -> Transport | Atlas:
    """Modes are padded to a power of two, so that few shapes are ever compiled."""
    if len(shares) == 1:
        return for_device(problem.modes[0].transport)
    padding = (1 << (len(shares) - 1).bit_length()) - len(shares)
    pairs = [(mode.transport, gaussian) for mode, gaussian in zip(problem.modes, problem.gaussians, strict=True)]
    charts, gaussians = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs, *pairs[:padding])
    return for_device(Atlas(charts, gaussians, np.pad(shares, (0, padding))))


def weigh(problem: Problem) -> tuple[list[Crossing], np.ndarray, float]:
    """A crossing of each mode with equal shares, each one's log mass, and the standard error of the log evidence."""
    ensemble, count = problem.ensemble, len(problem.modes)
    ensemble.begin("annealing")
    ensemble.use(_transport(problem, np.full(count, 1 / count)))
    crossings = [
        levels.cross(ensemble, mode, index, ensemble.spent + budget(problem.target_ess) / 2, shared=count > 1)
        for index, mode in enumerate(problem.modes)
    ]
    log_masses, errors = np.array([crossing.bridge() for crossing in crossings]).T
    if math.isinf(crossings[log_masses.argmax()].variance):
        raise ThinSupportError(
            "No draw from the fitted map had a positive density, so the target's support is very thin. "
            'Use unconstrained parameters, or method="coupled-hmc".'
        )
    error = float(np.linalg.norm(special.softmax(log_masses) * np.minimum(errors, 10)))
    return crossings, log_masses - math.log(count), error


def _levels(crossing: Crossing, touring: float) -> tuple[int, float]:
    """The number that makes a run cheapest, and what its uneven weights then multiply the cost of a mean by.

    `touring` is the blocks that each of the fewest replicates would spend on its tour, if their weights were even.
    """
    least, variances = len(crossing.powers) - 1, np.linspace(*_VARIANCES)
    spread = max(crossing.variance * least, crossing.length**2)  # the variance of a log weight, times the levels
    wanted = variances[np.argmin(spread / variances + touring * np.exp(variances))]
    count = int(np.clip(spread / wanted + 0.5, 1, min(_REFINEMENT * least, annealed.MAX_LEVELS)))
    return count, (1 + ROULETTE**2) * math.exp(min(spread / count, 3)) / np.isfinite(crossing.forward[-1]).mean()


def tune(problem: Problem) -> Plan:
    crossings, log_masses, error = weigh(problem)
    weights, log_mass = special.softmax(log_masses), float(special.logsumexp(log_masses))
    shares, ess, heaviest = 0.9 * weights + 0.1 / len(weights), problem.target_ess, int(weights.argmax())
    # The hardest of the modes that matter sets the kernel and the levels.
    serious = np.flatnonzero(weights > 0.01 * weights.max())
    mode = min((problem.modes[index] for index in serious), key=lambda mode: mode.step)
    crossing = max((crossings[index] for index in serious), key=lambda crossing: len(crossing.powers))
    (step, leapfrogs), spent = levels.block(mode), problem.ensemble.spent
    blocks = mode.leapfrogs / leapfrogs
    # The greatest of many noisy figures is too high, and a run that falls short is extended.
    slowest = max(
        (memory(problem.modes[index].values).max() * problem.modes[index].thinning) ** 0.7 for index in serious
    )

    fewest = max(_FEWEST, ess / _ESS_A_REPLICATE)
    count, uneven = _levels(crossing, 2 * ess * slowest * blocks / fewest)
    if doubts := audit.distrust(problem, mode, crossing):  # no length of run would mend it, so it gets a short one
        count, ess = (
            min(count, budget(ess) // (2 * _FEWEST * leapfrogs) + 1),
            min(ess, budget(ess) / (slowest * mode.leapfrogs * 100)),
        )
    powers = crossing.refined(count)

    # Tours are long enough to cost more than their annealing, but only more tours can weigh the modes more exactly.
    needed = 1.2 * ess * uneven * slowest / (_WORTH * fewest)
    length = max(min(max(_SHORTEST + count / blocks, math.sqrt(ess) / 40), needed) * (len(weights) == 1), _SHORTEST)
    # A longer tour can make up for more of the way.
    last = max(count - int(count * math.sqrt(math.log1p(length)) / (2 * crossing.length)), 0)
    last = min(last, count - 1) if crossing.length < 1 else last if crossing.length < _LONG else count
    worth = (max(_WORTH * (length + 0.5) / slowest, 1.0) if len(weights) == 1 else 1.0) / uneven
    cost = (1 + last + _CAUTION * _TRANSITIONS * length * blocks) * leapfrogs
    # Behind a close map a fresh draw is cheaper than a transition. Then tours need only cap the heaviest weights, and
    # a long run still has enough of them to find a neck.
    brief_worth = len(crossing.log_ratios) / np.exp(crossing.log_ratios - log_mass).sum()
    brief_cost = 1 + _CAUTION * _BRIEF / ROULETTE
    if last == 0 and len(weights) == 1 and cost / worth > max(brief_cost / brief_worth, _LONG_RUN * spent / ess):
        length, worth, cost = _BRIEF / mode.leapfrogs, min(brief_worth, 1.0), brief_cost
        leapfrogs, blocks = 1, mode.leapfrogs
    power = float(powers[last])
    ratios = crossings[heaviest].log_ratios - math.log(len(weights) * shares[heaviest]) - log_mass
    ratios = (1 - power) * ratios[np.isfinite(ratios)]
    log_constant = optimize.brentq(
        lambda at: special.expit(at - ratios).mean() - 1 / (1 + length), ratios.min() - 40, ratios.max() + 40
    )
    sampler = dataclasses.replace(
        annealed.chains(problem.target, _transport(problem, shares)),
        log_mass=as_float(log_mass),
        powers=as_float(np.pad(powers, (0, annealed.MAX_LEVELS - count), "edge")),
        levels=np.int32(last),
        log_offset=as_float(-np.median(ratios)),
        log_constant=as_float(log_constant),
        step_size=as_float(step),
        leapfrogs=np.int32(leapfrogs),
        blocks=as_float(blocks),
    )
    note = (
        f"Restore: {last} levels of annealing, then tours of about {_TRANSITIONS * length:.2g} transitions, "
        f"each of {mode.leapfrogs} leapfrog steps of {step:.2g}."
    )
    plan = Plan(sampler, worth, cost, _FEWEST, notes=(note,), witness=audit.witness(problem, log_mass, error))
    # One tour that is as long as the whole run should be has no hope of an error bar.
    plan = dataclasses.replace(plan, max_steps=int(np.clip(cost / leapfrogs * plan.replicates_for(ess), 1e5, 1e9)))
    return plan.distrusted(*doubts) if doubts else plan
