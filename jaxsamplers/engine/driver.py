"""The host's side of the loop: short calls of the compiled code, with sums and kept items moved off it."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base import random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import Layout, as_float, float_dtype
from jaxsamplers.engine import draws, lanes
from jaxsamplers.engine.compiling import compiled
from jaxsamplers.engine.lanes import Control, Job, Pool, Shelves, Tally
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.engine.shelves import Store
from jaxsamplers.results.sums import Sums

MAX_RECORDS = 100_000
_HEAVIEST = 1000
_SECONDS_A_CALL = 0.1  # Ctrl-C and the progress bar wait for the call in hand
_CENTRING_STEPS = 16


def default_lanes(job: Job, num_replicates: int) -> int:
    """As many lanes as keep a step's largest array in cache on a CPU, or fill an accelerator."""
    on_cpu = jax.default_backend() == "cpu"
    budget, most = (2**20, 256) if on_cpu else (2**28, 65_536)
    width = max(job.sampler.footprint, value_layout(job).size) * float_dtype().itemsize
    # Matrix products need a few lanes to be efficient even out of cache, while memory allows.
    fitting = max(budget // width, min(16, 2**28 // width), 1)
    return min(most, 1 << (fitting.bit_length() - 1), 1 << (num_replicates - 1).bit_length())


def value_layout(job: Job) -> Layout:
    """The layout of what the job averages."""
    return Layout.of(lanes.outline.eval_shape(job)[3])


def _to_sums(job: Job, tally: Tally, rounds: int, centre: np.ndarray) -> Sums:
    tally = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tally)
    axis = job.sampler.lane_axis
    with np.errstate(invalid="ignore"):
        added = jax.tree.map(lambda leaf: leaf.sum(axis), tally)._asdict()
    whole = {name: int(added[name]) for name in ("replicates", "steps", "evaluations", "capped")}
    return Sums(
        **added
        | whole
        | {
            "centre": centre,
            "largest": tally.largest.max(axis),
            "longest": int(tally.longest.max()),
            "maxima": {name: value.max() for name, value in tally.maxima.items()},
            "lane_steps": rounds * job.sampler.stride * len(tally.steps),
        }
    )


class Driver:
    """Runs replicates 0, 1, 2, ... of a job, and holds what they have given so far."""

    def __init__(
        self, key: Any, job: Job, *, num_lanes: int, num_draws: int, max_steps: int, centre: np.ndarray
    ) -> None:
        self.job = jax.device_put(jax.tree.map(_strongly_typed, job))
        self.words = random.generator(key).integers(2**32, size=2, dtype=np.uint32)
        self.centre = as_float(centre).astype(np.float64)
        self.num_draws, self.max_steps = num_draws, max_steps
        self.empty: Pool = jax.device_put(lanes.empty_pool(self.job, num_lanes))
        self.pool = self.empty
        self.sums = _to_sums(job, self.empty.lanes.tally, 0, self.centre)
        self.stores = Shelves(Store(num_draws + 1 if num_draws else 0), Store(_HEAVIEST), Store(MAX_RECORDS))
        self.rounds = max(1, 8 // job.sampler.stride)

    def advance(self, stop: int) -> lanes.Status:
        """Make one short call of the compiled loop, handing out no replicate from `stop` up."""
        floors = Shelves(*(as_float(store.floor) for store in self.stores))
        control = Control(
            words=self.words,
            centre=as_float(self.centre),
            stop=np.int32(stop),
            spacing=np.int32(1),
            max_steps=np.int32(self.max_steps),
            rounds=np.int32(self.rounds),
            floors=floors,
        )
        before, started = int(self.pool.clock), time.perf_counter()
        self.pool, status = compiled(lanes.advance)(self.job, control, self.pool)
        status, clock = jax.device_get((status, self.pool.clock))
        affordable = (clock - before) * _SECONDS_A_CALL / (time.perf_counter() - started)
        self.rounds = int(np.clip(affordable, 1, self.job.period))
        if status.crowded or status.finished:
            self.clear_shelves()
        # Sums move at fixed rounds, never by the time taken, so that rounding repeats from run to run.
        if clock == self.job.period or status.finished:
            self.clear_tally()
        return status

    def clear_shelves(self) -> None:
        held = self.pool.shelves
        self.stores = Shelves(*(store.take(shelf) for store, shelf in zip(self.stores, held, strict=True)))
        self.pool = self.pool._replace(shelves=self.empty.shelves)

    def clear_tally(self) -> None:
        self.sums = self.sums.merge(_to_sums(self.job, self.pool.lanes.tally, int(self.pool.clock), self.centre))
        cleared = self.pool.lanes._replace(tally=self.empty.lanes.tally)
        self.pool = self.pool._replace(lanes=cleared, clock=self.empty.clock)

    @property
    def finished(self) -> int:
        """The number of replicates that have ended."""
        return self.sums.replicates + int(np.asarray(self.pool.lanes.tally.replicates).sum())

    def harvest(self) -> Harvest:
        """What a finished run has given."""
        kept, heaviest, records = (store.in_order() for store in self.stores)
        return Harvest(
            self.sums,
            draws.equalise(kept, self.num_draws),
            heaviest.priority.astype(np.float64),
            {name: value.astype(np.float64) for name, value in records.payload.items()},
        )


def _strongly_typed(leaf: Any) -> Any:
    """A Python number and a NumPy one would compile apart."""
    return np.asarray(leaf) if isinstance(leaf, bool | int | float) else leaf


def find_centre(key: Any, job: Job, num_lanes: int, num_replicates: int, max_steps: int) -> np.ndarray:
    """A rough mean from the run's first steps. Sums about it keep float32 accurate far from zero."""
    size = value_layout(job).size
    driver = Driver(key, job, num_lanes=num_lanes, num_draws=0, max_steps=max_steps, centre=np.zeros(size))
    rounds = max(1, _CENTRING_STEPS // job.sampler.stride)
    for _ in range(max_steps):
        driver.rounds = rounds
        status = driver.advance(min(num_replicates, num_lanes))
        driver.clear_tally()
        if driver.sums.weight > 0:
            return np.nan_to_num(driver.sums.mean, nan=0.0, posinf=0.0, neginf=0.0)
        if status.finished or status.capped:
            break
        job.sampler.check(driver.sums)
    return np.zeros(size)


def collect(
    key: Any,
    job: Job,
    num_replicates: int,
    *,
    num_draws: int = 0,
    num_lanes: int | None = None,
    max_steps: int | None = None,
    centre: np.ndarray | None = None,
    pilot: bool = False,
    report: Callable[[int], None] | None = None,
) -> Harvest:
    """Run every replicate to its end.

    A replicate that reaches `max_steps` is an error. Only a `pilot`, whose answer is never reported, may
    cut it short and go on: `sums.capped` counts those. `report` hears how many replicates have ended.
    """
    num_lanes = num_lanes or default_lanes(job, num_replicates)
    max_steps = max_steps or job.sampler.max_steps
    if centre is None:
        centre = find_centre(key, job, num_lanes, num_replicates, max_steps)
    driver = Driver(key, job, num_lanes=num_lanes, num_draws=num_draws, max_steps=max_steps, centre=centre)
    # Each call takes at least one step of some replicate, so the step cap bounds this loop.
    for _ in range(num_replicates * max_steps + 1):
        status = driver.advance(num_replicates)
        if status.capped and not pilot:
            driver.clear_tally()
            job.sampler.check(driver.sums)
            raise SamplingError(
                f"A replicate had not ended after {max_steps:,} steps, and cutting it short would bias the "
                f"answer. {job.sampler.cap_advice}, or raise max_steps in jaxsamplers.run."
            )
        job.sampler.check(driver.sums)
        if report is not None:
            report(driver.finished)
        if status.finished:
            break
    return driver.harvest()
