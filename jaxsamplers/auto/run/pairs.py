"""What the recipes of the coupled methods share: where pairs start, and the step from a frozen sampler to a plan."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.run.plan import Plan, Problem, ess_per_replicate
from jaxsamplers.base import random
from jaxsamplers.base.errors import Doubt, code_of
from jaxsamplers.base.trees import as_float, pytree_dataclass
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.pdmp.frame import Frame

#: Starting points, and replicates in a pilot.
POOL = SETTINGS.running.fewest_replicates
#: Evaluations for each effective sample asked for. Pairs that need more are seldom worth the wait.
_BUDGET = 2000


@pytree_dataclass
class PoolFrame(Frame):
    """Starts are picked from a fixed pool."""

    pool: Any

    def start(self, key: Array) -> Array:
        return jnp.asarray(self.pool)[(random.bits(key, 1)[0] % POOL).astype(np.int32)]


def frame(problem: Problem, widening: float = 1.0) -> PoolFrame:
    """Behind the map of the heaviest mode, with the exploring chains' draws as starts."""
    draws = problem.modes[0].walk.points.reshape(-1, problem.target.dimension)
    pool = draws[np.linspace(0, len(draws) - 1, POOL).astype(int)] / widening
    return PoolFrame(problem.mapped, as_float(0.0), as_float(widening), as_float(pool))


def rehearse(problem: Problem, sampler: Sampler, max_steps: int) -> tuple[float, tuple[str, ...]]:
    """Run a pilot of whole pairs. Return the effective samples that a pair gives, and the sampler's doubts."""
    harvest = problem.pilot(sampler, POOL, max_steps=max_steps)
    return ess_per_replicate(harvest.sums), sampler.conclude(harvest).warnings


def make_plan(
    problem: Problem,
    sampler: Sampler,
    ess: float,
    evaluations: float,
    max_steps: int,
    note: str,
    doubts: tuple[str, ...],
) -> Plan:
    """`ess` and `evaluations` are for one pair."""
    plan = Plan(sampler, max(ess, evaluations / _BUDGET), evaluations, max_steps=max_steps, notes=(note,))
    if doubts:
        plan = plan.distrusted(*(Doubt(code_of(doubt), f"In the pilot: {doubt}") for doubt in doubts))
    if (modes := len(problem.modes)) > 1:
        plan = plan.warned(
            Doubt(
                "missed-modes",
                f"The target has {modes} modes. Coupled pairs start in the heaviest and may never cross to the others, "
                'so the answer may describe that mode alone. Use method="restore" or "kkt".',
            )
        )
    return plan
