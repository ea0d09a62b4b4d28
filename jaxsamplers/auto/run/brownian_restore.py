"""The recipe for Brownian Restore: the minimal regeneration law, drawn by rejection from a fitted one.

No parametric law will do as it stands. One with light tails leaves κ negative far out, and one with heavy tails
starts tours where κ is beyond any bound. The minimal law has neither fault. Its floor rises with the bound, so a
tour keeps to a few dozen events, and the bound can be put where truncation hardly ever happens.
"""

import math

import numpy as np

from jaxsamplers.auto.run.plan import Plan, Problem, ess_per_replicate
from jaxsamplers.auto.run.rate_survey import survey
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float
from jaxsamplers.restore.diffusions.thinning import DiffusionRestore, block_for

_RISK = 1e-3  # that a run meets a negative or truncated rate
_MARGIN = 2.0
_EVENTS_A_TOUR = 16
_MAX_PROPOSALS = 32  # for each tour
_MAX_BOUND = 2000  # times the deepest rate: a target that needs more is truncated, and says so
_PILOT = 4096


def tune(problem: Problem) -> Plan:
    seen = survey(problem)
    # A run takes about a hundred events for each effective sample.
    tail = _RISK / (100 * max(problem.target_ess, _PILOT))
    depth = max(seen.level(-seen.partial, 1e-4), -seen.partial.min() / 100)
    bound = float(np.clip(_MARGIN * seen.level(seen.partial, tail), 4 * depth, _MAX_BOUND * depth))
    needed = _MARGIN * seen.level(-seen.partial * seen.ratio, tail)
    floor = float(np.clip(needed / 4, max(bound / _EVENTS_A_TOUR, depth), bound / 4))
    envelope = float(np.clip(needed, 1.5 * floor, _MAX_PROPOSALS * floor))

    log_constant, block = as_float(seen.log_evidence + math.log(envelope)), block_for(seen.rate, minimal=True)
    sampler = DiffusionRestore(seen.rate, seen.law, log_constant, as_float(bound), as_float(floor), block, tuned=True)
    sums = problem.pilot(sampler, _PILOT, max_steps=20_000).sums
    if not sums.weight > 0:
        raise SamplingError('No pilot tour of Brownian Restore stayed inside the support: use method="restore".')
    note = (
        f"Restore: the minimal regeneration law with floor {floor:.3g} and rate bound {bound:.3g}; "
        f"{sums.counters['starts'] / sums.counters['proposals']:.0%} of its proposals are accepted."
    )
    return Plan(
        sampler,
        ess_per_replicate(sums),
        sums.evaluations / sums.replicates,
        min_replicates=_PILOT,
        notes=(note,),
        warnings=seen.warnings("Brownian Restore"),
    )
