"""A look at a run's first steps, before its sums have a centre."""

from typing import Any

import jax
import numpy as np

from jaxsamplers.base.trees import float_dtype
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.engine.host_loop import Driver, Lead, value_layout
from jaxsamplers.engine.lanes import Job

_CENTRING_STEPS = 16
_REPEATED = 8  # of the steps before the first weight, at most one in this many is taken again
_OPENING_STEPS = 4


def _start(key: Any, job: Job, team: Devices, num_lanes: int, max_steps: int, *, solo: bool) -> Driver:
    centre = np.zeros(value_layout(job).size)
    driver = Driver(key, job, team, num_lanes=num_lanes, num_draws=0, max_steps=max_steps, centre=centre, solo=solo)
    driver.begin(0)
    return driver


def _leg(driver: Driver, stop: int, rounds: int) -> bool:
    """Take just this many rounds, in short calls. Return whether the run can go on."""
    while rounds:
        driver.rounds = min(driver.rounds, rounds)
        rounds -= driver.rounds
        status = driver.advance(stop)
        if status.finished or status.capped:
            break
    driver.clear_tally()
    return not (status.finished or status.capped)


def _counted(driver: Driver) -> bool:
    """Whether anything has been added that depends on the centre, or that a checkpoint would hold."""
    current = driver.pool.lanes.current
    return any(map(np.any, jax.device_get((driver.sums.replicates, driver.sums.square, current.weight, current.total))))


def find_centre(
    key: Any, job: Job, team: Devices, num_lanes: int, num_replicates: int, max_steps: int, *, solo: bool
) -> tuple[np.ndarray, Lead | None]:
    """A rough mean from the run's first steps. Sums about it keep float32 accurate far from zero.

    Steps with no weight do not depend on it. The run takes those over, so that a burn-in is paid for once.
    """
    driver, lead, taken = _start(key, job, team, num_lanes, max_steps, solo=solo), None, 0
    driver.rounds = fewest = max(1, _CENTRING_STEPS // job.sampler.stride)
    blank = True
    for _ in range(max_steps):
        rounds = min(max(fewest, taken // _REPEATED), job.period)
        going, taken = _leg(driver, num_replicates, rounds), taken + rounds
        if driver.sums.weight > 0:
            return np.nan_to_num(driver.sums.mean, nan=0.0, posinf=0.0, neginf=0.0), lead
        if not going:
            break
        job.sampler.check(driver.sums)
        if blank := blank and not _counted(driver):
            lead = Lead(driver.pool.lanes, driver.pool.upcoming, driver.sums)
    return driver.sums.centre, lead


def opening(key: Any, job: Job, team: Devices, num_lanes: int) -> np.ndarray:
    """The real numbers in the first replicate's state and sums after a few steps. They tell one job from another."""
    driver = _start(key, job, team, num_lanes, job.sampler.max_steps, solo=True)
    driver.rounds = max(1, _OPENING_STEPS // job.sampler.stride)
    driver.advance(1)
    driver.clear_tally()
    reals = [leaf for leaf in jax.tree.leaves(driver.pool.lanes.state) if leaf.dtype == float_dtype()]
    state = [np.take(leaf, 0, job.sampler.lane_axis).ravel()[:256] for leaf in team.fetch(reals)[0]]
    return np.concatenate([*state, driver.sums.total[:256], [driver.sums.weight]])
