"""The recipe for jump Restore: fit the regeneration law, then pick the kernel and C by measured efficiency.

Efficiency is counted in evaluations, never in seconds, so that one key always gives one answer.
"""

from jaxsamplers.auto.exploring import MAX_DIMENSION, Explorer
from jaxsamplers.auto.recipe import Plan, Problem, ess_per_replicate, misbehaviour
from jaxsamplers.auto.settings import Setting, best

_LONG_RUN = 100_000
_NEAR = (Setting(1, 1.0), Setting(1, 4.0), Setting(0, 4.0))
_FAR = (Setting(16, 0.125), Setting(6, 0.125), Setting(6, 0.5), Setting(3, 0.5), Setting(1, 1.0))


def _choose(explorer: Explorer, settings: tuple[Setting, ...]) -> Setting:
    gradient_cost = 1.1 if explorer.problem.fit.target.footprint < 100 else 1.5
    # With a larger C or a shorter move, a rare tour in the tails holds more of the error.
    # Only a long run with a close law averages those out.
    short_margin = 1.15 if settings is _NEAR and explorer.problem.target_ess >= _LONG_RUN else 2.5

    def efficiency(setting: Setting) -> float:
        sums = explorer.pilot(setting, explorer.size * min(1.0, 25 / setting.steps_a_tour)).sums
        cost = sums.steps / sums.replicates * (gradient_cost if setting.leapfrogs else 1.0)
        return ess_per_replicate(sums) / cost * (0.1 if misbehaviour(sums, "tours") else 1.0)

    return best(settings, efficiency, lambda setting: 1.6 if setting.leapfrogs > 1 else short_margin)


def _plan(explorer: Explorer, settings: tuple[Setting, ...]) -> tuple[Plan, str | None]:
    """Freeze the best setting. A fresh pilot measures it, since the winning one was partly lucky."""
    problem, setting = explorer.problem, _choose(explorer, settings)
    sampler, warped = explorer.sampler(setting), problem.fit.target.warp is not None
    tours, longest = explorer.size * (1 if settings is _NEAR else 2), int(1000 * setting.steps_a_tour)
    harvest = problem.pilot(sampler, tours, num_draws=4000 * warped, max_steps=longest)
    if warped:
        explorer.draws = harvest.draws
    notes = (explorer.describe(setting),)
    plan = Plan(sampler, ess_per_replicate(harvest.sums), setting.steps_a_tour, min_replicates=4096, notes=notes)
    return explorer.disclose_warp(plan), misbehaviour(harvest.sums, "tours")


def attempt(problem: Problem, patient: bool) -> tuple[Plan | None, str | None]:
    """Tune, and say how the tours misbehave if they do. Only a `patient` attempt is sure to give a plan."""
    explorer = Explorer(problem)
    if explorer.fit_closely():
        plan, trouble = _plan(explorer, _NEAR)
        if trouble is None:
            return plan, None
    if not patient and problem.fit.target.dimension > MAX_DIMENSION:
        return None, f"no regeneration law came close to the target in {problem.fit.target.dimension} dimensions"
    explorer.fit_by_exploring()
    return _plan(explorer, _FAR)


def tune(problem: Problem) -> Plan:
    plan, trouble = attempt(problem, patient=True)
    assert plan is not None
    return with_trouble(plan, trouble)


def with_trouble(plan: Plan, trouble: str | None) -> Plan:
    """Warn that a plan is run although its pilot misbehaved."""
    if trouble is None:
        return plan
    return plan.warned(
        f"Restore's tours misbehave ({trouble}), so the error bars cannot be trusted. Reparameterise the target."
    )
