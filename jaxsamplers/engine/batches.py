"""Batches of consecutive replicates. Each is run to its end in every process, and only then can it be saved."""

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxsamplers.base.errors import SamplingError
from jaxsamplers.engine.checkpoints import Checkpoint
from jaxsamplers.engine.gathered import Gathered
from jaxsamplers.engine.hosts import Hosts
from jaxsamplers.engine.interrupts import Interrupts
from jaxsamplers.engine.progress import Report
from jaxsamplers.engine.sampler import Harvest

if TYPE_CHECKING:
    from jaxsamplers.engine.driver import Driver

#: From what a finished run has given, to the replicates that it should have in all.
Extend: TypeAlias = Callable[[Harvest], int]
_SECONDS_ALONE = 0.3  # between the exchanges of several processes


class StepCapError(SamplingError):
    """More replicates reached the step cap than the run may cut short."""


def _work(driver: "Driver", stop: int, may_cut: int, seconds: float) -> bool:
    """Advance at least once, and for about this long. Return whether this process has finished its share."""
    sampler, until = driver.job.sampler, time.monotonic() + seconds
    while True:
        status = driver.advance(stop)
        if status.capped and driver.capped > may_cut:
            driver.clear_tally()
            sampler.check(driver.sums)
            raise StepCapError(
                f"A replicate had not ended after {driver.max_steps:,} steps, and cutting it short would bias the "
                f"answer. {sampler.cap_advice}."
            )
        sampler.check(driver.sums)
        if status.finished or time.monotonic() >= until:
            return bool(status.finished)


def run_batch(
    driver: "Driver",
    hosts: Hosts,
    span: range,
    pause: Callable[[], bool],
    report: Report | None,
    *,
    may_cut: int = 0,
) -> int:
    """Run the replicates of `span` in order, and return the index below which all have ended.

    Once `pause()` holds in any process, only those below the highest yet handed out are run.
    """
    driver.begin(span.start)
    stop = span.stop
    # Each call takes at least one step of some replicate, so the step cap bounds this loop.
    for _ in range(len(span) * driver.max_steps + 1):
        with hosts.together():
            done = _work(driver, stop, may_cut, _SECONDS_ALONE if hosts.count > 1 else 0.0)
        handed_out = min(int(np.asarray(driver.pool.upcoming).max()), stop)
        finished, pausing, highest, ended = hosts.numbers(done, pause(), handed_out, driver.finished)
        if report is not None:
            report(int(ended.sum()), span.stop)
        if finished.all():
            break
        if pausing.any():
            stop = int(highest.max())
    return stop


def run_with_checkpoints(
    driver: "Driver", checkpoint: Checkpoint, num_replicates: int, report: Report | None, extend: Extend | None
) -> Gathered:
    """Run batches, each ended by the checkpoint's clock or by a signal, and save after each."""
    hosts, done = checkpoint.hosts, checkpoint.replicates
    counts = hosts.numbers(num_replicates, driver.stores.draws.capacity)
    if np.ptp(counts, axis=1).any():
        raise ValueError("every process must ask for the same numbers of replicates and of draws")
    with hosts.together():
        saved = checkpoint.resume(driver.gathered, num_replicates)
    gathered = saved or driver.gathered
    driver.sums = dataclasses.replace(driver.sums, centre=gathered.sums.centre)
    if hosts.first:
        driver.sums, driver.stores = gathered
    with Interrupts(checkpoint.path is not None) as interrupts:

        def pause() -> bool:
            if hosts.first:
                interrupts.explain_delay()
            return bool(interrupts.pending) or checkpoint.due

        hosts.numbers(0)  # once the file exists, every process is ready for a signal
        checkpoint.start(gathered)
        # Each batch ends at least one replicate, and `extend` has a limit.
        while done < num_replicates or (extend and done < (num_replicates := extend(gathered.harvest()))):
            done = run_batch(driver, hosts, range(done, num_replicates), pause, report)
            gathered = driver.gathered.pooled(hosts)
            checkpoint.save(gathered)
            if heard := int(hosts.numbers(interrupts.pending).max()):
                interrupts.pending = heard
                interrupts.deliver()
    return gathered
