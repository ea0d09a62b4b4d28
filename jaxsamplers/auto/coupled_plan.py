"""The last step of every coupled recipe: from a frozen sampler to a plan."""

from jaxsamplers.auto.coupled_frame import POOL
from jaxsamplers.auto.recipe import Plan, Problem, ess_per_replicate
from jaxsamplers.engine.sampler import Sampler

#: Evaluations for each effective sample asked for. Pairs that need more are seldom worth the wait.
_BUDGET = 2000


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
    """`ess` and `evaluations` are for one pair. More pairs do not settle a pilot's doubts, so those get the fewest."""
    ess = problem.target_ess if doubts else max(ess, evaluations / _BUDGET)
    warnings = tuple(f"In the pilot: {doubt}" for doubt in doubts)
    if (modes := len(problem.fit.components)) > 1:
        warnings += (
            f"The target has {modes} modes. Coupled pairs start in the heaviest and may never cross to the others, "
            'so the answer may describe that mode alone. Use method="restore" or "kkt".',
        )
    return Plan(sampler, ess, evaluations, min_replicates=POOL, max_steps=max_steps, notes=(note,), warnings=warnings)
