"""The recipe for Adaptive Restore: independent populations, whose stores start at the minimal law.

A population's bias falls as 1 / capacity, and its error only as the root of that. So a higher ESS is reached
with larger stores, and not with more populations or longer ones.
"""

import math

import numpy as np

from jaxsamplers.auto.run.plan import Plan, Problem
from jaxsamplers.auto.run.rate_survey import survey
from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import as_float
from jaxsamplers.restore.diffusions.population import Seeding, make_population

_POPULATIONS = 64
_ESS_A_POINT = 1.6  # over the dimension, or over 4: what a population is worth, for each point of its store
_CAPACITIES = (512, 2**16)
_BURN_IN, _DURATION = 1.0, 1.0  # in renewals of the store
_MAX_PROPOSALS = 20  # for each draw that seeding accepts
_MAX_EVENTS = 400  # for each point added: a target that needs more has many signed weights, and says so


def tune(problem: Problem) -> Plan:
    seen = survey(problem)
    additions = np.maximum(-seen.partial, 0)
    addition_rate = max(float(seen.weights @ additions), additions.max() / _MAX_EVENTS)
    bound = min(1.5 * seen.level(abs(seen.partial), 0.005), _MAX_EVENTS * addition_rate)
    envelopes = (
        np.clip(seen.level(seen.ratio, 0.02), 1, _MAX_PROPOSALS),
        np.clip(seen.level(additions * seen.ratio, 0.005), addition_rate, _MAX_PROPOSALS * addition_rate),
    )
    # Shapes depend on no pilot, so that new data compiles nothing.
    worth = _ESS_A_POINT / max(problem.target.dimension, 4)
    capacity = 256 * math.ceil(np.clip(1.2 * problem.target_ess / (_POPULATIONS * worth), *_CAPACITIES) / 256)
    size = 32 if capacity < 4096 else 128
    renewal = capacity / (size * addition_rate)
    sampler = make_population(
        seen.rate,
        seen.law,
        bound,
        _BURN_IN * renewal,
        _DURATION * renewal,
        capacity=capacity,
        size=size,
        truncate=False,
        tuned=True,
        seeding=Seeding(*(as_float(seen.log_evidence + math.log(envelope)) for envelope in envelopes)),
    )
    note = (
        f"Restore: populations of {size} share a store of {capacity:,} points, with events at rate {bound:.3g}, "
        f"a burn-in of {_BURN_IN * renewal:.3g} and a duration of {_DURATION * renewal:.3g}."
    )
    evaluations = size * int(sampler.total_steps)
    plan = Plan(sampler, worth * capacity, evaluations, _POPULATIONS, notes=(note,))
    plan = plan.warned(*seen.warnings("Adaptive Restore"))
    if (modes := len(problem.modes)) > 1:
        plan = plan.warned(
            Doubt(
                "missed-modes",
                f"The target has {modes} modes, and Adaptive Restore hardly moves mass between modes, so their weights "
                'rest on the start. Use method="restore".',
            )
        )
    return plan
