"""`run`: from a sampler to an estimate."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.errors import ReliabilityWarning, SamplingError
from jaxsamplers.base.tracing import Pinned, pin
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.engine import driver, lanes
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.progress import progress_bar
from jaxsamplers.engine.sampler import Harvest, Sampler
from jaxsamplers.results import tails
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.results.names import element_names
from jaxsamplers.targets import support


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that every entry point takes, checked as soon as they are given."""

    num_draws: int = 4000
    lanes: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_draws", checks.count("num_draws", self.num_draws, 0))
        if self.lanes is not None:
            object.__setattr__(self, "lanes", checks.count("lanes", self.lanes, 1, 2**20))
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")


def run(
    key: jax.Array,
    sampler: Sampler,
    *,
    num_replicates: int,
    fn: Callable[[PyTree], PyTree] | None = None,
    num_draws: int = 4000,
    lanes: int | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Run independent replicates of a sampler, with no tuning.

    Args:
        key: a JAX random key. With the sampler it fixes the answer, up to rounding, whatever the lanes.
        sampler: what a builder such as `restore.jump` returns.
        num_replicates: how many tours, pairs, chains or draws to run. Each one is run to its end.
        fn: position -> pytree to average. By default, the position itself.
        num_draws: how many equally weighted positions to keep.
        lanes: how many replicates run at once. By default, chosen for the device and the target.
        max_steps: the cap on the steps of one replicate. By default, the sampler's own.
        progress: whether to show a bar. By default, on a terminal or in a notebook.

    Raises:
        SamplingError: if a replicate reaches the cap, or the run can give no answer.
    """
    key = checks.key(key)
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must come from a builder such as jaxsamplers.restore.jump, not be {type(sampler).__name__}"
        )
    options = Options(num_draws, lanes, progress)
    num_replicates = checks.count("num_replicates", num_replicates)
    if max_steps is not None:
        max_steps = checks.count("max_steps", max_steps)
    return announce(execute(key, make_job(sampler, fn), num_replicates, options, max_steps=max_steps))


def make_job(sampler: Sampler, fn: Callable[[PyTree], PyTree] | None) -> Job:
    """Pair a sampler with the function to average."""
    if fn is None or isinstance(fn, Pinned):
        return Job(sampler, fn)
    position, _ = lanes.outline.eval_shape(Job(sampler, None))[2]
    return Job(sampler, pin_fn(fn, position))


def pin_fn(fn: Callable[[PyTree], PyTree], position: PyTree) -> Pinned:
    """Check that `fn` gives real numbers at a position."""
    pinned = pin(checks.function("fn", fn), position)
    if not Layout.of(pinned.output).size:
        raise ValueError("fn must return at least one number to average, but it returned none")
    if any(np.dtype(leaf.dtype).kind == "c" for leaf in jax.tree.leaves(pinned.output)):
        raise TypeError("fn must return real numbers: return the real and imaginary parts apart")
    return pinned


def execute(
    key: jax.Array,
    job: Job,
    num_replicates: int,
    options: Options,
    *,
    max_steps: int | None = None,
    centre: np.ndarray | None = None,
) -> Estimate:
    """The main run behind every entry point. Its caller passes the result through `announce`.

    `centre` is a rough mean of the flattened values, if a pilot has given one.
    """
    with progress_bar(options.progress, num_replicates) as report:
        harvest = driver.collect(
            key,
            job,
            num_replicates,
            num_draws=options.num_draws,
            num_lanes=options.lanes,
            max_steps=max_steps,
            centre=centre,
            report=report,
        )
    return conclude(job, harvest)


def conclude(job: Job, harvest: Harvest) -> Estimate:
    """Make the estimate, with the sampler's verdict and the checks that hold for every method."""
    sums = harvest.sums
    support.check(sums.counters)
    if not sums.weight > 0:
        raise SamplingError(
            f"The {sums.replicates:,} replicates have a total weight of {sums.weight:g}, so there is nothing to "
            "average. Start them where the target has mass, and check that no density is NaN there."
        )
    verdict = job.sampler.conclude(harvest)
    layout = driver.value_layout(job)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, sd, stderr, ess = map(layout.unflatten, (sums.mean, np.sqrt(sums.variance), sums.stderr, sums.ess))
        doubts = tails.warnings(sums, harvest.heaviest, element_names(mean), job.sampler.tail_advice)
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
        warnings=(*verdict.warnings, *support.warnings(sums.counters, sums.evaluations), *doubts),
        num_replicates=sums.replicates,
        num_evaluations=sums.evaluations,
        notes=verdict.notes,
        diagnostics={
            "lane_use": sums.steps / sums.lane_steps,
            "longest_replicate": sums.longest,
            **verdict.diagnostics,
        },
    )


def announce(result: Estimate) -> Estimate:
    """Issue a result's warnings against the line that called the entry point, and return it."""
    for message in result.warnings:
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return result
