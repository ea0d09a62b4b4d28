"""Batches of consecutive replicates. Each is run to its end in every process, and only then can it be saved."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxsamplers.base.errors import SamplingError
from jaxsamplers.engine.centring import find_centre
from jaxsamplers.engine.failures import OutOfMemoryError
from jaxsamplers.engine.gathered import Gathered
from jaxsamplers.engine.hardware import devices, threads
from jaxsamplers.engine.hardware.hosts import Hosts
from jaxsamplers.engine.host_loop import Driver, default_lanes, lanes_a_device, value_layout
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.progress import Report
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.engine.saving.checkpoints import Checkpoint
from jaxsamplers.engine.saving.interrupts import Interrupts

#: From what a finished run has given, to the replicates that it should have in all.
Extend: TypeAlias = Callable[[Harvest], int]
_SECONDS_ALONE = 0.3  # between the exchanges of several processes


class StepCapError(SamplingError):
    """More replicates reached the step cap than the run may cut short."""


def _work(driver: Driver, stop: int, may_cut: int, seconds: float) -> bool:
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
    driver: Driver,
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
    driver: Driver, checkpoint: Checkpoint, num_replicates: int, report: Report | None, extend: Extend | None
) -> Gathered:
    """Run batches, each ended by the checkpoint's clock or by a signal, and save after each."""
    hosts, done = checkpoint.hosts, checkpoint.replicates
    counts = hosts.numbers(num_replicates, driver.reservoir.stores.draws.capacity)
    if np.ptp(counts, axis=1).any():
        raise ValueError("every process must ask for the same numbers of replicates and of draws")
    with hosts.together():
        saved = checkpoint.resume(driver.gathered, num_replicates)
    gathered = saved or driver.gathered
    driver.sums = dataclasses.replace(driver.sums, centre=gathered.sums.centre)
    if hosts.first:
        driver.sums, driver.reservoir.stores = gathered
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


def collect(
    key: Any,
    job: Job,
    num_replicates: int,
    *,
    num_draws: int = 0,
    num_lanes: int | None = None,
    max_steps: int | None = None,
    centre: np.ndarray | None = None,
    may_cut: int = 0,
    report: Report | None = None,
    checkpoint: Checkpoint | None = None,
    extend: Extend | None = None,
) -> Harvest:
    """Run every replicate to its end.

    A main run comes with a `checkpoint`, and uses all its devices. Any other is part of tuning, which must not depend
    on how many there are, and so runs on one device of each process.

    A replicate that reaches `max_steps` is an error. Only a pilot, whose answer is never reported, may cut
    short up to `may_cut` and go on: `sums.capped` counts those.
    """
    team = threads.safe_for(job, checkpoint.team if checkpoint else devices.in_use())
    hosts, solo = (team.hosts, False) if checkpoint else (Hosts(), True)
    num_lanes = num_lanes or (default_lanes if solo else lanes_a_device)(job, num_replicates, team)
    if num_replicates + num_lanes * team.total > np.iinfo(np.int32).max:
        raise ValueError(f"{num_replicates:,} replicates are too many to index on {team.total} devices: lower lanes")
    cap = max_steps or job.sampler.max_steps

    def attempt(num_lanes: int) -> Harvest:
        middle, lead = centre, None
        with hosts.together():
            if checkpoint is not None and checkpoint.saved is not None:
                middle = np.zeros(value_layout(job).size)  # the saved sums bring their own
            elif centre is None:
                middle, lead = find_centre(key, job, team, num_lanes, num_replicates, cap, solo=solo)
        middle = np.frombuffer(hosts.broadcast(np.asarray(middle, np.float64).tobytes()))
        driver = Driver(
            key, job, team, num_lanes=num_lanes, num_draws=num_draws, max_steps=cap, centre=middle, solo=solo, lead=lead
        )
        if checkpoint is not None:
            return run_with_checkpoints(driver, checkpoint, num_replicates, report, extend).harvest()
        run_batch(driver, hosts, range(num_replicates), lambda: False, report, may_cut=may_cut)
        return driver.gathered.harvest()

    # A replicate's path does not depend on the lanes, so starting again with fewer drops none.
    while num_lanes > 1 and hosts.count == 1:
        try:
            return attempt(num_lanes)
        except OutOfMemoryError:
            num_lanes //= 2
    return attempt(num_lanes)
