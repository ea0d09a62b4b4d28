"""`estimate`: check, fit, tune, run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.auto import blas, inputs, methods, resuming
from jaxsamplers.auto.fit import fit
from jaxsamplers.auto.probe import Probe
from jaxsamplers.auto.recipe import Plan, Problem
from jaxsamplers.base import checks, random
from jaxsamplers.base.names import element_names, flat, rows
from jaxsamplers.base.tracing import Pinned
from jaxsamplers.base.trees import PyTree, as_float
from jaxsamplers.engine import runner
from jaxsamplers.engine.devices import DeviceChoice
from jaxsamplers.engine.lanes import Job
from jaxsamplers.results import tails
from jaxsamplers.results.archive import PathLike
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.targets.target import as_position, make_target

_SHORTFALL = 0.5

_apply = jax.jit(lambda fn, position: fn(position), static_argnums=0)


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
        method: "auto" takes "restore" where its pilot behaves, and otherwise "coupled-hmc". The others are
            "brownian-restore", "adaptive-restore", "coupled-bps", "coupled-boomerang", "coupled-coordinate"
            and "kkt".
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
    probe = Probe(make_target(logdensity, initial_position, args))
    pinned = None if fn is None else runner.pin_fn(fn, initial_position)
    points = inputs.starting_points(probe.target.layout, initial_position, starts)
    inputs.check_starts(probe, points)

    main_key = random.host_key(rng)

    def value(point: np.ndarray) -> np.ndarray:
        return _value(pinned, probe.target.layout.unflatten(as_float(point)))

    def prepare() -> tuple[Plan, np.ndarray]:
        with blas.threads_for(probe.target.dimension):
            fitted = fit(probe, points, rng)
            centre = value(fitted.components[0].mean)
            plan = tune(Problem(fitted, pinned, centre, target_ess, options.lanes, rng))
        notes, warnings = (*fitted.notes, *plan.notes), (*fitted.warnings, *plan.warnings)
        return dataclasses.replace(plan, notes=notes, warnings=warnings), centre

    saved = options.open_checkpoint(lambda: resuming.identify(key, method, probe, points, pinned, value))
    plan, centre = saved.tuned(prepare, resuming.given(probe.target, pinned))
    runner.announce(plan.warnings)  # before the main run, which may be long and not worth the wait
    count = num_replicates or max(plan.replicates_for(target_ess), saved.replicates)
    result = runner.execute(
        main_key, Job(plan.sampler, pinned), count, options, max_steps=plan.max_steps, centre=centre, checkpoint=saved
    )
    doubts = () if num_replicates else _shortfall(result, target_ess)
    if fn is None:
        doubts += tails.infinite_variance(rows(result.draws), element_names(result.mean))
    runner.announce((*result.warnings, *doubts))
    return dataclasses.replace(
        result, notes=(*plan.notes, *result.notes), warnings=(*plan.warnings, *result.warnings, *doubts)
    )


def _value(fn: Pinned | None, position: PyTree) -> np.ndarray:
    return np.nan_to_num(flat(position if fn is None else _apply(fn, position)), posinf=0.0, neginf=0.0)


def _shortfall(result: Estimate, target_ess: float) -> tuple[str, ...]:
    least = np.nanmin(flat(result.ess), initial=np.inf)
    if least >= _SHORTFALL * target_ess:
        return ()
    return (
        f"The smallest ESS is {least:,.0f}, well short of the {target_ess:,.0f} asked for: the target is harder "
        "than the pilot showed, or than the budget allows. Raise num_replicates, or reparameterise the target.",
    )
