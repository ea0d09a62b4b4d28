"""`estimate`: check the call, explore the target and fit a map to it, plan a run behind the map, and make it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.auto import blas
from jaxsamplers.auto.check import inputs, resuming
from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.auto.explore.survey import budget, explore
from jaxsamplers.auto.run import audit, methods
from jaxsamplers.auto.run.plan import Plan, Problem, next_stage
from jaxsamplers.base import checks, random
from jaxsamplers.base.names import element_names, flat, rows
from jaxsamplers.base.trees import PyTree
from jaxsamplers.engine import devices as device_choice
from jaxsamplers.engine import runner
from jaxsamplers.engine.devices import DeviceChoice
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.progress import stages
from jaxsamplers.restore.annealed import POSITION
from jaxsamplers.results import tails
from jaxsamplers.results.archive import PathLike
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.targets.target import as_position, make_target

_SHORTFALL = 0.5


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
        lanes: how many replicates run at once on each device. By default, chosen for it and the target.
        devices: how many of each process's devices to use, or a list of them. By default, all.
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
    rng = random.generator(checks.key(key))
    tune = methods.recipe(method)
    options = runner.Options(num_draws, lanes, progress, devices, checkpoint, checkpoint_every)
    target_ess = checks.positive("target_ess", target_ess)
    if num_replicates is not None:
        num_replicates = checks.count("num_replicates", num_replicates)
    if checks.is_traced((initial_position, args)):
        raise TypeError("estimate tunes on the host and compiles its own loops, so call it outside jit and vmap")
    initial_position = as_position(initial_position)
    main_key, team = random.host_key(rng), device_choice.choose(devices)

    with stages(options.progress if team.hosts.first else False) as report, device_choice.using(team):
        target = make_target(logdensity, initial_position, args)
        pinned = None if fn is None else runner.pin_fn(fn, initial_position)
        points = inputs.starting_points(target.layout, initial_position, starts)
        with inputs.differentiating():
            ensemble = Ensemble(target, pinned, rng.spawn(1)[0], report)
            heights = ensemble.raw(points)[0]
        inputs.check_heights(heights)

        def prepare() -> tuple[Plan, np.ndarray]:
            ensemble.rng, ensemble.spent = rng, 0  # whatever a checkpoint has asked of it
            # The fits meet overflow far from the draws, and deal with it where it matters.
            with blas.threads_for(target.dimension), np.errstate(all="ignore"):
                modes, warnings = explore(ensemble, points, target_ess)
                problem = Problem(ensemble, modes, target_ess, options.lanes)
                plan = tune(problem)
            notes, warnings = (_describe(problem), *plan.notes), (*warnings, *plan.warnings)
            return dataclasses.replace(plan, notes=notes, warnings=warnings), problem.centre

        saved = options.open_checkpoint(lambda: resuming.identify(key, method, target, ensemble.raw, points, pinned))
        plan, centre = saved.tuned(prepare, resuming.given(target, pinned))
    ensemble.report = lambda *_: None
    runner.announce(plan.warnings)  # before the main run, which may be long and not worth the wait
    counts = [num_replicates] if num_replicates else plan.stages(target_ess)
    result = runner.execute(
        main_key,
        Job(plan.sampler, pinned),
        num_replicates or next((count for count in counts if count >= saved.replicates), saved.replicates),
        options,
        max_steps=plan.max_steps,
        centre=centre,
        checkpoint=saved,
        extend=functools.partial(next_stage, plan, target_ess) if len(counts) > 1 else None,
    )
    doubts = () if num_replicates else _shortfall(result, target_ess)
    if plan.witness is not None and not plan.warnings:
        doubts += audit.objections(plan.witness, result)
    doubts += tails.infinite_variance(_drawn_values(ensemble, result), element_names(result.mean))
    runner.announce((*result.warnings, *doubts))
    return dataclasses.replace(
        result, notes=(*plan.notes, *result.notes), warnings=(*plan.warnings, *result.warnings, *doubts)
    )


def _describe(problem: Problem) -> str:
    count = len(problem.modes)
    maps = "a map for the one mode found" if count == 1 else f"a map for each of {count} modes"
    spent, allowed = problem.ensemble.spent, count * budget(problem.target_ess)
    return f"Tuning: {maps}, in {spent:,} evaluations of a budget of {allowed:,}."


def _drawn_values(ensemble: Ensemble, result: Estimate) -> np.ndarray:
    """The flattened `fn` of the draws."""
    if ensemble.fn is None or result.parameters is not None:
        return rows(result.parameters or result.draws)
    draws = rows(result.draws)
    return ensemble.visit(draws[:: (len(draws) - 1) // 4000 + 1], "values", level=POSITION)[0] if len(draws) else draws


def _shortfall(result: Estimate, target_ess: float) -> tuple[str, ...]:
    least = np.nanmin(flat(result.ess), initial=np.inf)
    if least >= _SHORTFALL * target_ess:
        return ()
    return (
        f"The smallest ESS is {least:,.0f}, well short of the {target_ess:,.0f} asked for: the target is harder "
        "than the pilot showed, or than the budget allows. Raise num_replicates, or reparameterise the target.",
    )
