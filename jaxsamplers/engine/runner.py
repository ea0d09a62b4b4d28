"""`run`: from a sampler to an estimate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.errors import SamplingError, announce
from jaxsamplers.base.lifting import any_unoptimised
from jaxsamplers.base.names import element_names
from jaxsamplers.base.tracing import TracedFunction, trace_function, with_data
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.engine import batches, centring, host_loop, lanes, verification
from jaxsamplers.engine.batches import Extend, StepCapError
from jaxsamplers.engine.events import could_vary
from jaxsamplers.engine.hardware import threads
from jaxsamplers.engine.hardware.devices import DeviceChoice
from jaxsamplers.engine.hardware.devices import choose as choose_devices
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.progress import progress_bar
from jaxsamplers.engine.sampler import Harvest, Sampler
from jaxsamplers.engine.saving.checkpoints import Checkpoint
from jaxsamplers.engine.saving.identity import Identity, Program
from jaxsamplers.results import parameters, tails
from jaxsamplers.results.archive import PathLike, as_path
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.targets import indices, support


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that every entry point takes, checked as soon as they are given."""

    num_draws: int = 4000
    lanes: int | None = None
    progress: bool | None = None
    devices: DeviceChoice = None
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_draws", checks.count("num_draws", self.num_draws, 0))
        if self.lanes is not None:
            object.__setattr__(self, "lanes", checks.count("lanes", self.lanes, 1, 2**20))
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")
        choose_devices(self.devices)
        if self.checkpoint is not None:
            as_path("checkpoint", self.checkpoint)
        object.__setattr__(self, "checkpoint_every", checks.positive("checkpoint_every", self.checkpoint_every))

    def open_checkpoint(self, identify: Callable[[], Identity]) -> Checkpoint:
        """An entry point that tunes calls this first, tunes through `tuned`, and passes the result to `execute`."""
        path = None if self.checkpoint is None else as_path("checkpoint", self.checkpoint)
        return Checkpoint(path, self.checkpoint_every, choose_devices(self.devices), identify)


@conventions()
def run(
    key: jax.Array,
    sampler: Sampler,
    *,
    num_replicates: int,
    fn: Callable[[PyTree], PyTree] | None = None,
    num_draws: int = 4000,
    lanes: int | None = None,
    max_steps: int | None = None,
    devices: DeviceChoice = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    keep_replicates: bool = False,
) -> Estimate:
    """Run independent replicates of a sampler, with no tuning.

    Args:
        key: a JAX random key. With the sampler it fixes every replicate's random numbers, on any lanes and devices.
        sampler: what a builder such as `restore.jump` returns.
        num_replicates: how many tours, pairs, chains or draws to run. Each one is run to its end.
        fn: position -> pytree to average. By default, the position itself. The arrays in a `jax.tree_util.Partial`
            are data: new ones of the same shapes compile nothing.
        num_draws: how many equally weighted positions to keep.
        lanes: how many replicates run at once on each device. By default, chosen for it and the target.
        max_steps: the cap on the steps of one replicate. By default, the sampler's own.
        devices: how many of each process's devices to use, or a list of them. By default, all.
        checkpoint: a file to save to as the run goes, and on SIGINT or SIGTERM. The same call resumes from it,
            and one for more replicates extends it.
        checkpoint_every: the seconds between saves.
        progress: whether to show a bar. By default, on a terminal or in a notebook.
        keep_replicates: whether to add each replicate's own estimate to `diagnostics`, as "replicate_means", and its
            weight, as "replicate_weights". The result's mean is their weighted average.

    Raises:
        SamplingError: if a replicate reaches the cap, or the run can give no answer.
    """
    checks.on_the_host("run")
    key = checks.key(key)
    if not isinstance(keep_replicates, bool):
        raise TypeError(f"keep_replicates must be True or False, not {keep_replicates!r}")
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must come from a builder such as jaxsamplers.restore.jump, not be {type(sampler).__name__}"
        )
    options = Options(num_draws, lanes, progress, devices, checkpoint, checkpoint_every)
    num_replicates = checks.count("num_replicates", num_replicates)
    if max_steps is not None:
        max_steps = checks.count("max_steps", max_steps)
    job = dataclasses.replace(make_job(sampler, fn), itemised=keep_replicates)
    try:
        result = execute(key, job, num_replicates, options, max_steps=max_steps)
    except StepCapError as error:  # only this entry point lets its caller set the cap
        error.args = (f"{error} Or raise max_steps.",)
        raise
    announce(result.warnings)
    return result


def make_job(sampler: Sampler, fn: Callable[[PyTree], PyTree] | None) -> Job:
    """Pair a sampler with the function to average."""
    if fn is None or isinstance(fn, TracedFunction):
        return Job(sampler, fn)
    position, _ = lanes.outline(Job(sampler, None))[2]
    return Job(sampler, trace_fn(fn, position))


def trace_fn(fn: Callable[[PyTree], PyTree], position: PyTree) -> TracedFunction:
    """Check that `fn` gives real numbers at a position."""
    traced_fn = trace_function(with_data(checks.function("fn", fn)), position, replayed=True)
    if not Layout.of(traced_fn.output).size:
        raise ValueError("fn must return at least one number to average, but it returned none")
    if any(np.dtype(leaf.dtype).kind == "c" for leaf in jax.tree.leaves(traced_fn.output)):
        raise TypeError("fn must return real numbers: return the real and imaginary parts apart")
    indices.check(traced_fn, position)
    return traced_fn


def execute(
    key: jax.Array,
    job: Job,
    num_replicates: int,
    options: Options,
    *,
    max_steps: int | None = None,
    centre: np.ndarray | None = None,
    checkpoint: Checkpoint | None = None,
    for_draws: bool = False,
    extend: Extend | None = None,
) -> Estimate:
    """The main run behind every entry point. Its caller passes the warnings to `announce`.

    `centre` is a rough mean of the flattened values, if a pilot has given one. Without a `checkpoint` from
    `options.open_checkpoint`, the run is identified by its key and its job. A run that is `for_draws` gives
    its doubts about the error bars as notes, since they are no reason to doubt the draws.
    """
    checkpoint = checkpoint or options.open_checkpoint(lambda: _identify(key, job, num_replicates, options))
    wanted = options.progress if checkpoint.hosts.first else False
    with progress_bar(wanted, num_replicates, checkpoint.replicates) as report:
        harvest = batches.collect(
            key,
            job,
            num_replicates,
            num_draws=options.num_draws,
            num_lanes=options.lanes,
            max_steps=max_steps,
            centre=centre,
            report=report,
            checkpoint=checkpoint,
            extend=extend,
        )
    result = conclude(job, harvest, for_draws)
    narrowed = () if threads.safe_for(job, checkpoint.team) == checkpoint.team else (threads.NOTE,)
    slowed = (verification.NOTE,) if any_unoptimised(jax.tree.structure(job)) else ()
    return dataclasses.replace(result, notes=(*result.notes, *narrowed, *slowed, *checkpoint.notes))


def _identify(key: jax.Array, job: Job, num_replicates: int, options: Options) -> Identity:
    team = threads.safe_for(job, choose_devices(options.devices))
    num_lanes = options.lanes or host_loop.lanes_a_device(job, num_replicates, team)
    probe = functools.cache(lambda: centring.opening(key, job, team, num_lanes))
    values: dict[str, Any] = {"key": key, "data": [], "parameters": []}
    for path, leaf in jax.tree.leaves_with_path(job):
        values["data" if jax.tree_util.GetAttrKey("args") in path else "parameters"].append(leaf)
    # One step's trace covers every function in the job, and a few steps magnify rounding.
    functions = {"fn": job.fn, "model": trace_function(lanes.specimen, job)}
    programs = {name: Program.of(function, probe, tolerance=5000.0) for name, function in functions.items()}
    method = type(job.sampler).__name__ + " with keep_replicates" * job.itemised
    return Identity({"method": method}, values, programs)


def _itemised(job: Job, centre: np.ndarray, weights: np.ndarray, totals: np.ndarray) -> dict[str, Any]:
    """Each replicate's mean, which is NaN if it has no weight, from its sums about the centre."""
    means = centre + totals / np.where(weights != 0, weights, np.nan)[:, None]
    return {"replicate_means": host_loop.value_layout(job).unflatten(means), "replicate_weights": weights}


def conclude(job: Job, harvest: Harvest, for_draws: bool) -> Estimate:
    """Make the estimate, with the sampler's verdict and the checks that hold for every method."""
    sums = harvest.sums
    support.check(sums.counters)
    if not sums.weight > 0:
        raise SamplingError(
            f"The {sums.replicates:,} replicates have a total weight of {sums.weight:g}, so there is nothing to "
            "average. Start them where the target has mass, and check that no density is NaN there."
        )
    records = dict(harvest.records)
    itemised = _itemised(job, sums.centre, *map(records.pop, lanes.OWN_SUMS)) if job.itemised else {}
    verdict = job.sampler.conclude(dataclasses.replace(harvest, records=records))
    layout = host_loop.value_layout(job)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, sd, stderr, ess = map(layout.unflatten, (sums.mean, np.sqrt(sums.variance), sums.stderr, sums.ess))
        names = element_names(mean)
        faults, doubts = (
            tails.faults(sums, names),
            tails.doubts(sums, harvest.heaviest, names, job.sampler.tail_advice, job.sampler.dominant_share),
        )
        events = could_vary(job, harvest.draws, sums.variance == 0)
        doubts += tails.unvarying(names, events)
        notes = verdict.notes + tails.unvarying(names, (sums.variance == 0) & ~events)
    found = (*verdict.warnings, *support.warnings(sums.counters, sums.evaluations), *faults)
    return Estimate(
        mean=mean,
        sd=sd,
        stderr=stderr,
        ess=ess,
        log_evidence=verdict.log_evidence,
        log_evidence_stderr=verdict.log_evidence_stderr,
        draws=harvest.draws,
        method=verdict.method,
        guarantee=verdict.guarantee,
        warnings=found if for_draws else found + doubts,
        num_replicates=sums.replicates,
        num_evaluations=sums.evaluations,
        notes=notes + doubts if for_draws else notes,
        diagnostics={
            "lane_use": sums.steps / sums.lane_steps,
            "longest_replicate": sums.longest,
            **verdict.diagnostics,
            **itemised,
        },
        **parameters.fields(job.fn, harvest.draws, harvest.owners),
    )
