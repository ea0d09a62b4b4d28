"""`estimate`: check the call, explore the target and fit a map to it, plan a run behind the map, and make it."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.auto import blas
from jaxsamplers.auto.check import inputs, opening, resuming
from jaxsamplers.auto.explore import sources, warm
from jaxsamplers.auto.explore.budget import allowance
from jaxsamplers.auto.explore.ensemble import Report
from jaxsamplers.auto.explore.survey import explore
from jaxsamplers.auto.run import audit, methods, overflow, placement
from jaxsamplers.auto.run.plan import Plan, Problem, next_stage
from jaxsamplers.base import checks, random
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.errors import Doubt, PrecisionError, announce
from jaxsamplers.base.names import flat
from jaxsamplers.base.trees import PyTree, float_dtype
from jaxsamplers.engine import runner
from jaxsamplers.engine.failures import ModelError
from jaxsamplers.engine.hardware import devices as device_choice
from jaxsamplers.engine.hardware.devices import DeviceChoice
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.progress import stages
from jaxsamplers.results.archive import PathLike
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.targets import data, joint
from jaxsamplers.targets.target import as_position

_SHORTFALL = 0.5
_MOST_ESS = 1e11  # A run has under 2³¹ replicates, and each is worth a few dozen draws at most.


def estimate(
    key: jax.Array,
    logdensity: Callable[..., Any],
    initial_position: PyTree,
    *,
    args: tuple[Any, ...] = (),
    fn: Callable[[PyTree], PyTree] | None = None,
    method: str = "auto",
    target_ess: float = 10_000,
    num_replicates: int | None = None,
    num_draws: int = 4000,
    starts: PyTree = None,
    num_starts: int | None = None,
    warm_start: Estimate | None = None,
    lanes: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Estimate:
    """Expectations under a density, with error bars and, where the method gives it, the evidence.

    Args:
        key: a JAX random key.
        logdensity: `logdensity(position, *args)`, a scalar that JAX can differentiate. It need not be
            normalised. NaN counts as zero density, and is reported.
        initial_position: any pytree of real numbers at which the log-density is finite.
        args: data. It is traced, so new data of the same shape reuses the compiled code.
        fn: position -> pytree to average. By default, the position itself.
        method: "auto" is "restore", which gives the evidence. The others are "brownian-restore",
            "adaptive-restore", "coupled-bps", "coupled-boomerang", "coupled-coordinate", "coupled-hmc" and "kkt".
        target_ess: the effective sample size wanted for the worst quantity.
        num_replicates: the number of replicates, in place of `target_ess`.
        num_draws: how many equally weighted positions to keep.
        starts: more positions to look for modes from, on a leading axis.
        num_starts: how many climbs the search for modes begins with, from a model's prior or else from a scatter. By
            default 32 to 256, by the model's cost. They double while they find new summits.
        warm_start: an earlier result, fresh or loaded, of a model with the same parameters. Tuning starts from its map.
            That can only save time: the search for other mass is made as usual.
        lanes: how many replicates run at once on each device. By default, chosen for it and the target.
        devices: how many of each process's devices to use, or a list of them. By default all, unless one CPU
            device would finish before a loop for several was compiled.
        checkpoint: a file to save to as the run goes, and on SIGINT or SIGTERM. The same call resumes from it
            without tuning again, and one with a larger `target_ess` or `num_replicates` extends it.
        checkpoint_every: the seconds between saves.
        progress: whether to show a bar. By default, on a terminal or in a notebook.

    Raises:
        TypeError, ValueError: for a bad argument, before any run.
        SamplingError: if there can be no answer, as for an improper target.

    >>> result = estimate(jax.random.key(0), lambda x: -((x - 3) ** 2) / 2, 0.0)
    >>> round(float(result.mean), 1), round(result.log_evidence, 1)
    (3.0, 0.9)
    """
    if checks.is_traced((key, initial_position, args, starts)) or checks.is_staging():
        raise TypeError(
            "estimate tunes on the host and compiles its own loops, so call it outside jit and vmap. For several keys "
            "write a Python loop, and for several data sets call estimate_many."
        )
    key = checks.key(key)
    methods.recipe(method)
    options = runner.Options(num_draws, lanes, progress, devices, checkpoint, checkpoint_every)
    count = None if num_replicates is None else checks.count("num_replicates", num_replicates)
    climbs = inputs.num_starts(num_starts)
    earlier = warm.fitted_map(warm_start, as_position(initial_position)) if warm_start is not None else None
    wish = _Wish(method, checks.positive("target_ess", target_ess), count, climbs, earlier)
    team = device_choice.choose(devices)
    if count is None and wish.ess > _MOST_ESS:
        raise ValueError(
            f"target_ess must be at most {_MOST_ESS:.0e}, which is all that a run can reach, not {wish.ess:g}"
        )
    call = opening.Call(logdensity, initial_position, args, fn, starts)
    # A TPU has no float64, and several processes could not agree to start again.
    may_widen = float_dtype() == np.float32 and team.platform != "tpu" and team.hosts.count == 1
    with conventions(), device_choice.preferring(team):
        try:
            if may_widen and joint.needs_float64(logdensity):
                with jax.enable_x64(True):
                    may_widen = False
                    return _attempt(key, call, wish, options, widened=True)
            return _attempt(key, call, wish, options, may_widen=may_widen)
        except PrecisionError as error:
            if not may_widen:
                raise
            cause = str(error).partition(". ")[0]
        with jax.enable_x64(True):
            result = _attempt(key, call._replace(args=data.widened(args)), wish, options, widened=True)
    note = f"{cause}. So the call started again in float64: turn on x64 to save that time."
    return dataclasses.replace(result, notes=(note, *result.notes))


class _Wish(NamedTuple):
    method: str
    ess: float
    replicates: int | None
    starts: int | None
    earlier: warm.FittedMap | None


def _attempt(
    key: jax.Array,
    call: opening.Call,
    wish: _Wish,
    options: runner.Options,
    *,
    may_widen: bool = False,
    widened: bool = False,
) -> Estimate:
    """The four stages, in the working precision."""
    rng, team = random.generator(key), device_choice.choose(options.devices)
    main_key = random.host_key(rng)
    with stages(options.progress if team.hosts.first else False) as report, device_choice.using(team):
        opened = opening.begin(call, rng.spawn(1)[0], report, may_widen=may_widen)
        ensemble = opened.ensemble
        saved = options.open_checkpoint(
            lambda: resuming.identify(key, wish.method, ensemble, opened.starts, widened, wish.starts)
        )
        with saved.drafting() as offer:
            wish = wish._replace(earlier=saved.draft or wish.earlier)
            plan, centre = saved.tuned(
                lambda: _tune(opened, rng, wish, options, report, offer), resuming.given(ensemble)
            )
    ensemble.restart(rng)  # The bar has closed.
    announce(plan.warnings)  # before the main run, which may be long and not worth the wait
    counts = [wish.replicates] if wish.replicates else plan.stages(wish.ess)
    count = wish.replicates or next((count for count in counts if count >= saved.replicates), saved.replicates)
    if options.devices is None and options.lanes is None:
        saved.team = placement.devices_for(plan, count - saved.replicates, team)
    transport = getattr(plan.sampler, "transport", None)
    try:
        result = runner.execute(
            main_key,
            Job(plan.sampler, ensemble.fn),
            count,
            options,
            max_steps=plan.max_steps,
            centre=centre,
            checkpoint=saved,
            extend=functools.partial(next_stage, plan, wish.ess) if len(counts) > 1 else None,
        )
    except ModelError:
        if transport:
            ensemble.locate_failure(transport)
        raise
    result = overflow.excused(result, ensemble, transport)
    doubts = () if wish.replicates else _shortfall(result, wish.ess)
    if plan.reference is not None and not plan.warnings:
        doubts += audit.objections(plan.reference, result)
    doubts += audit.of_the_draws(result, ensemble.fn)
    announce((*result.warnings, *doubts))
    if result.log_evidence is not None and result.log_evidence_stderr is not None:
        evidence, error = (
            result.log_evidence - plan.rounding[0],
            math.hypot(result.log_evidence_stderr, plan.rounding[1]),
        )
        result = dataclasses.replace(result, log_evidence=evidence, log_evidence_stderr=error)
    notes, warnings = (*plan.notes, *result.notes), (*opened.warnings, *plan.warnings, *result.warnings, *doubts)
    return dataclasses.replace(
        result,
        notes=notes,
        warnings=warnings,
        diagnostics=result.diagnostics | dict(plan.tuning),
        _map=plan.fitted,
        _sampler=plan.sampler,
    )


def _tune(
    opened: opening.Opening,
    rng: np.random.Generator,
    wish: _Wish,
    options: runner.Options,
    report: Report,
    offer: Callable[[Any], None],
) -> tuple[Plan, np.ndarray]:
    """The plan, and a typical value of the flattened `fn`. The best map so far is on `offer` to a checkpoint."""
    ensemble, drafts = opened.ensemble, collections.deque[warm.FittedMap | None]([None], maxlen=1)

    def heard(stage: str, spent: int) -> None:
        report(stage, spent)
        offer(drafts[0])

    ensemble.restart(rng, heard)
    # The fits meet overflow far from the draws, and deal with it where it matters.
    with blas.threads_for(ensemble.target.dimension), np.errstate(all="ignore"):
        starts = np.vstack([opened.start, opened.starts[1:]])
        modes, rounding, climbs, fitted, warnings = explore(
            ensemble, starts, wish.ess, opened.inspector, wish.starts, wish.earlier, drafts.append
        )
        problem = Problem(ensemble, modes, wish.ess, options.lanes)
        plan = methods.tune(wish.method, problem)
    basin = min(3 / max(climbs, 1), 1.0)
    tuning = {"tuning_evaluations": ensemble.spent, "climbs": climbs, "smallest_basin": basin}
    notes, warnings = (*opened.notes, *_describe(problem, climbs, basin), *plan.notes), (*warnings, *plan.warnings)
    plan = dataclasses.replace(
        plan, notes=notes, warnings=warnings, rounding=rounding[:2], tuning=tuple(tuning.items()), fitted=fitted
    )
    return plan, problem.centre


def _describe(problem: Problem, climbs: int, basin: float) -> tuple[str, str]:
    count, apart = len(problem.modes), sum(not mode.overlaps for mode in problem.modes)
    maps = "a map for the one mode found" if apart == 1 else f"a map for each of {apart} modes"
    maps += f" and {count - apart} more for mass about them" * (count > apart)
    spent, allowed = problem.ensemble.spent, allowance(problem.ensemble, problem.target_ess, count)
    origin = "the prior" if sources.has_prior(problem.target) else "a scatter about the start"
    return (
        f"Tuning: {maps}, in {spent:,} evaluations of a budget of {allowed:,}.",
        f"Search: {climbs:,} climbs from {origin}. A basin that holds under {100 * basin:.2g}% of that may be missed.",
    )


def _shortfall(result: Estimate, target_ess: float) -> tuple[str, ...]:
    least = np.nanmin(flat(result.ess), initial=np.inf)
    if least >= _SHORTFALL * target_ess:
        return ()
    return (
        Doubt(
            "short-ess",
            f"The smallest ESS is {least:,.0f}, well short of the {target_ess:,.0f} asked for: the target is harder "
            "than the pilot showed, or than the budget allows. Raise num_replicates, or reparameterise the target.",
        ),
    )
