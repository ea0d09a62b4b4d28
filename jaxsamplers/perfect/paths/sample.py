"""`perfect_sample`: exact draws of a state-space model's hidden path."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax
import numpy as np
from jax import Array, lax

from jaxsamplers.base import checks, random
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.errors import announce
from jaxsamplers.base.names import flat
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.engine import runner
from jaxsamplers.engine.hardware.devices import DeviceChoice
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.saving.identity import Identity, Program
from jaxsamplers.perfect import bounds, regeneration
from jaxsamplers.perfect.paths import scouting, tuning
from jaxsamplers.perfect.paths.extension import Extended, ExtendedKernel
from jaxsamplers.perfect.paths.memory import Budget
from jaxsamplers.perfect.paths.tuning import Tuning
from jaxsamplers.results import tails
from jaxsamplers.results.archive import PathLike
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.smc import sweep
from jaxsamplers.smc.filters import average_all
from jaxsamplers.smc.model import FeynmanKac, Model, particle_count, prepare


@conventions()
def perfect_sample(
    key: Array,
    model: FeynmanKac,
    *,
    num_draws: int = 10,
    num_particles: int | None = None,
    forgetting_bound: float | None = None,
    beta: float | None = None,
    epsilon: float | None = None,
    method: Literal["imputation", "multigamma"] = "imputation",
    diagnostic: bool = True,
    diagnostic_cap: int | None = None,
    fn: Callable[[PyTree], PyTree] | None = None,
    all_particles: bool = False,
    memory_budget: float = 2**30,
    lanes: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Estimate:
    """Independent, exact draws of the whole path, by the method of Lee, Doucet and Łatuszyński (2014).

    The model gains an artificial atom. The draws are exact if a conditional SMC sweep reaches that atom with
    chance at least β from every path, which needs bounded potentials. `diagnostics` has "beta",
    "beta_source", "num_particles" and "sweeps_per_draw".

    Args:
        key: a JAX random key.
        model: the law on paths.
        num_draws: how many paths. The result's `draws` has leading axes (num_draws, horizon).
        num_particles: in each sweep. By default, chosen by a pilot.
        forgetting_bound: a bound on the paper's F, from which to compute the particle count instead.
        beta: β. By default, half the least chance that a pilot finds, searching for the worst paths.
        epsilon: ε < β, by default β / 2. A draw costs about 13 / ε sweeps, before the diagnostic.
        method: "imputation" (algorithm 4) or "multigamma" (algorithm 5), which cost the same.
        diagnostic: whether to test β at each path visited. A failure warns, and bounds the error.
        diagnostic_cap: the sweeps after which it fails at a path, by default 100 / β.
        fn: path -> pytree to average. By default, the path itself.
        all_particles: whether to average over every lineage of one more sweep from each draw (section 6.3).
            The mean stays unbiased, and has a far smaller error.
        memory_budget: the bytes for particles on each device.
        lanes: how many draws run at once on each device. By default, chosen within the budget.
        devices: how many of each process's devices to use, or a list of them. By default, all.
        checkpoint: a file to save to as the run goes, and on SIGINT or SIGTERM. The same call resumes from it
            without tuning again, and one for more draws extends it.
        checkpoint_every: the seconds between saves.
        progress: whether to show a bar. By default, on a terminal or in a notebook.

    Raises:
        TypeError, ValueError: for a bad argument, or a job that cannot fit in memory.
        SamplingError: if a potential is NaN, every particle dies, or the pilot can vouch for no β.
    """
    if checks.is_traced((key, getattr(model, "args", ()))):
        raise TypeError("perfect_sample tunes on the host and compiles its own loops, so call it outside jit and vmap")
    rng, prepared = random.generator(checks.key(key)), prepare(model)
    options = runner.Options(
        checks.count("num_draws", num_draws), lanes, progress, devices, checkpoint, checkpoint_every
    )
    size = _fixed_size(num_particles, forgetting_bound, model.horizon)
    if beta is not None:
        beta, epsilon = bounds.beta_and_epsilon(beta, epsilon)
    elif epsilon is not None:
        raise ValueError("epsilon must be less than beta, so give beta with it, or leave both to the pilot")
    if method not in regeneration.ALGORITHMS:
        raise ValueError(f"method must be 'imputation' or 'multigamma', not {method!r}")
    regeneration.check_diagnostic(diagnostic, diagnostic_cap)
    budget = Budget(prepared, checks.positive("memory_budget", memory_budget))
    budget.check(size or 2, options.lanes)
    path = jax.tree.map(lambda x: jax.ShapeDtypeStruct((model.horizon, *x.shape), x.dtype), prepared.initial.output)
    traced_fn = None if fn is None else runner.trace_fn(fn, path)

    main_key, last_key = random.host_key(rng), random.host_key(rng)
    settings = {"method": f"perfect-{method}", "horizon": model.horizon, "num_particles": size, "beta": beta}
    settings |= {"epsilon": epsilon, "diagnostic": diagnostic and (diagnostic_cap or True)}
    saved = options.open_checkpoint(lambda: _identify(key, prepared, traced_fn, settings))
    tuned = saved.tuned(lambda: tuning.tune(rng, prepared, size, beta, budget, options.num_draws), {})
    budget.check(tuned.size, options.lanes)
    stand_in = jax.tree.unflatten(jax.tree.structure(path), tuned.stand_in)
    kernel = ExtendedKernel(Extended(prepared, tuned.log_psi, stand_in), tuned.size)
    sampler = regeneration.build(method, kernel, tuned.beta, epsilon, diagnostic, diagnostic_cap)
    width = options.lanes or budget.lanes(tuned.size, -(-options.num_draws // saved.team.total), saved.team.platform)
    centre = np.nan_to_num(flat(_value(traced_fn, stand_in) if traced_fn else stand_in), posinf=0.0, neginf=0.0)
    options = dataclasses.replace(options, lanes=width)
    job, for_draws = Job(sampler, traced_fn), traced_fn is None or options.num_draws < tails.FEW_REPLICATES
    result = runner.execute(
        main_key, job, options.num_draws, options, centre=centre, checkpoint=saved, for_draws=for_draws
    )
    result = _describe(result, tuned, beta is not None, width)
    if all_particles:
        result = _with_all_particles(last_key, result, prepared, tuned.size, traced_fn, width)
    announce(result.warnings)
    return result


def _fixed_size(num_particles: int | None, forgetting_bound: float | None, horizon: int) -> int | None:
    if forgetting_bound is None:
        return None if num_particles is None else particle_count(num_particles)
    if num_particles is not None:
        raise ValueError("give num_particles or forgetting_bound, and not both: the second only sets the first")
    if checks.finite("forgetting_bound", forgetting_bound) < 1:
        raise ValueError(f"forgetting_bound must be at least 1, as F is, not {forgetting_bound:g}")
    return particle_count(tuning.particles_for(forgetting_bound, horizon))


@jax.jit(static_argnums=0)
def _value(fn: TracedFunction, path: PyTree) -> PyTree:
    return fn(path)


@jax.jit(static_argnums=1)
def _specimen(model: Model, fn: TracedFunction | None) -> PyTree:
    """Numbers that tell one model from another: a path of its chain, with its potentials and its value."""
    run = sweep.sweep(jax.random.key(0), model, 1)
    path = jax.tree.map(lambda leaf: leaf[:, 0], sweep.append(run.history, run.last))
    return path, run.log_increments, fn and fn(path)


def _identify(key: Array, model: Model, fn: TracedFunction | None, settings: dict[str, object]) -> Identity:
    parts = {name: getattr(model, name).function for name in ("initial", "transition", "log_potential")} | {"fn": fn}
    programs = {name: Program.of(part, lambda: flat(_specimen(model, fn)), 5000.0) for name, part in parts.items()}
    values = {"key": checks.key(key), "data": model.initial.args}
    return Identity({name: str(value) for name, value in settings.items()}, values, programs)


def _describe(result: Estimate, tuned: Tuning, given: bool, lanes: int) -> Estimate:
    diagnostics = {name.replace("transitions", "sweeps"): value for name, value in result.diagnostics.items()}
    diagnostics |= {
        "beta": tuned.beta,
        "beta_source": "given" if given else "estimated",
        "num_particles": tuned.size,
        "pilot_particles": tuned.pilot_size,
        "pilot_log_evidence": float(tuned.log_psi.sum(dtype=np.float64)),
        "lanes": lanes,
    }
    source = "was given"
    if tuned.least_chance is not None:
        diagnostics["pilot_atom_probability"] = tuned.least_chance
        source = f"{source if given else 'was estimated'} (the least that a pilot found was {tuned.least_chance:.2g})"
    states, failures = diagnostics["diagnosed_states"], diagnostics["diagnostic_failures"]
    notes = (
        f"The draws are exact if every path reaches the atom with chance beta = {tuned.beta:.3g} or more, which "
        f"{source}. "
        + (f"The diagnostic passed at {states - failures:,} of {states:,} paths." if states else "No diagnostic ran."),
        f"The pilot would very likely have seen a state that one particle in {scouting.rarest(tuned.pilot_size):,} "
        "enters. A rarer one, if it has a very large potential, could make beta wrong.",
        f"A draw cost {diagnostics['sweeps_per_draw']:,.0f} sweeps of {tuned.size:,} particles, of which the "
        f"diagnostic took {diagnostics['diagnostic_sweeps_per_draw']:,.0f}.",
    )
    return dataclasses.replace(
        result,
        guarantee="approximate" if tuned.warnings else result.guarantee,
        warnings=(*tuned.warnings, *result.warnings),
        notes=(*notes, *result.notes),
        diagnostics=diagnostics,
    )


@jax.jit(static_argnums=(3, 4, 5))
def _averages(
    key: Array, model: Model, paths: PyTree, size: int, fn: TracedFunction | None, lanes: int
) -> tuple[PyTree, Array]:
    keys = random.split(key, len(jax.tree.leaves(paths)[0]))
    batch = lanes if lanes > 1 else None
    return lax.map(lambda pair: average_all(pair[0], model, size, pair[1], fn), (keys, paths), batch_size=batch)


def _with_all_particles(
    key: Array, result: Estimate, model: Model, size: int, fn: TracedFunction | None, lanes: int
) -> Estimate:
    """Replace each draw's value by equation 27. The sd is still that of the draws."""
    averages, log_increments = jax.device_get(_averages(key, model, result.draws, size, fn, lanes))
    sweep.check(log_increments[np.argmin(np.isfinite(log_increments).all(axis=1))], size)
    count, layout = result.num_replicates, Layout.of(result.mean)
    values = np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(averages)]).astype(np.float64)
    stderr = values.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.full(layout.size, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = np.where(flat(result.sd) > 0, (flat(result.sd) / stderr) ** 2, np.nan)
    mean, stderr, ess = map(layout.unflatten, (values.mean(axis=0), stderr, ess))
    note = "The means average every lineage of one more sweep from each draw."
    return dataclasses.replace(
        result,
        mean=mean,
        stderr=stderr,
        ess=ess,
        num_evaluations=result.num_evaluations + count,
        notes=(*result.notes, note),
    )
