"""The host's side of the loop: short calls of the compiled code, with sums and kept items moved off it."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.base import random
from jaxsamplers.base.trees import Layout, as_float, float_dtype
from jaxsamplers.engine import lanes
from jaxsamplers.engine.buffers import Store
from jaxsamplers.engine.failures import translated
from jaxsamplers.engine.gathered import Gathered
from jaxsamplers.engine.hardware import memory
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.engine.hardware.reservoir import DeviceReservoir
from jaxsamplers.engine.lanes import Control, Job, Lane, LaneBuffers, Pool, Tally
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.results.sums import Sums

MAX_RECORDS = 100_000
_HEAVIEST = 1000
SECONDS_A_CALL = 0.1  # Ctrl-C and the progress bar wait for the call in hand
_MANY = 2**17  # replicates, which repay a wider program than their pilots had
_LONG = 2**13  # coordinates, from which the lanes' own copies of a position are much of the memory
_TURNS = 16  # replicates for each lane of an accelerator, at least


def default_lanes(job: Job, num_replicates: int, team: Devices) -> int:
    """As many lanes as keep a step's largest array in cache on a CPU, or fill an accelerator, within its memory."""
    on_cpu = team.platform == "cpu"
    cpu_lanes = max(job.sampler.cpu_lanes, Sampler.cpu_lanes * (num_replicates >= _MANY))
    # With a lane for each replicate, nearly all would wait for the longest.
    busy = int(np.clip(1 << max(num_replicates // _TURNS, 1).bit_length() - 1, Sampler.cpu_lanes, 65_536))
    budget, most = (2**20, cpu_lanes) if on_cpu else (2**28, busy)
    width = max(job.sampler.footprint, value_layout(job).size) * float_dtype().itemsize
    # Matrix products and gathers need some lanes to be efficient even out of cache, while memory allows.
    lean = any(target.function.factorises or target.dimension > _LONG for target in memory.targets(job))
    least = 16 if lean else 32
    fitting = max(budget // width, min(least, 2**28 // width), 1)
    wanted = min(most, 1 << (fitting.bit_length() - 1), 1 << (num_replicates - 1).bit_length())
    return memory.fitting(job, wanted, team.local[0])


def lanes_a_device(job: Job, num_replicates: int, team: Devices) -> int:
    """The default for a main run. A long run keeps the count that its pilots had, and so their compiled program."""
    alone = default_lanes(job, num_replicates, team)
    return alone if num_replicates >= 8 * alone else default_lanes(job, -(-num_replicates // team.total), team)


def value_layout(job: Job) -> Layout:
    """The layout of what the job averages."""
    return Layout.of(lanes.outline(job)[3])


def _gain(centre: np.ndarray) -> np.ndarray:
    """A power of two near 1 / √centre. It leaves room for deviations of the centre's own size, and for those of 1."""
    limit = np.finfo(float_dtype()).maxexp * 7 // 16
    return 2.0 ** -np.clip(np.frexp(centre)[1] // 2, -limit, limit)


def _to_sums(job: Job, tally: Tally, rounds: int, centre: np.ndarray) -> Sums:
    tally = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tally)
    axis = job.sampler.lane_axis
    with np.errstate(invalid="ignore", over="ignore"):
        added = jax.tree.map(lambda leaf: leaf.sum(axis), tally)._asdict()
        gain = _gain(centre)
        added |= {name: added[name] / gain for name in ("total", "cross")}
        added |= {name: added[name] / gain / gain for name in ("total_squared", "square")}
    whole = {name: int(added[name]) for name in ("replicates", "steps", "evaluations", "capped")}
    return Sums(
        **added
        | whole
        | {
            "centre": centre,
            "largest": tally.largest.max(axis) / gain,
            "longest": int(tally.longest.max()),
            "maxima": {name: value.max() for name, value in tally.maxima.items()},
            "lane_steps": rounds * job.sampler.stride * len(tally.steps),
        }
    )


class Lead(NamedTuple):
    """Where another driver of the same run has got to, before any step had a weight."""

    lanes: Lane
    upcoming: Any
    sums: Sums


class Driver:
    """Runs this process's share of a job's replicates, and holds what they have given so far.

    Device j of D takes every Dth index. A `solo` driver gives them all to its first device. It runs the same
    compiled program as any other, and does just what a run on one device would.
    """

    def __init__(
        self,
        key: Any,
        job: Job,
        team: Devices,
        *,
        num_lanes: int,
        num_draws: int,
        max_steps: int,
        centre: np.ndarray,
        solo: bool,
        lead: Lead | None = None,
    ) -> None:
        self.team, self.solo, self.max_steps = team, solo, max_steps
        self.job = team.share(jax.tree.map(_strongly_typed, job))
        self.words = random.generator(key).integers(2**32, size=2, dtype=np.uint32)
        blank = lanes.empty_pool(job, num_lanes)
        with translated():
            self.empty: Pool = team.deal([blank] * len(team.local))
        self.pool = self.empty
        self.sums = _to_sums(job, blank.lanes.tally, 0, as_float(centre).astype(np.float64))
        most_records = np.iinfo(np.int32).max if job.itemised else MAX_RECORDS
        stores = Store(num_draws + 1 if num_draws else 0), Store(_HEAVIEST), Store(most_records)
        with translated():
            self.reservoir = DeviceReservoir(team, blank.buffers, LaneBuffers(*stores))
        self.rounds = max(1, 8 // job.sampler.stride)
        self.lead = lead

    def begin(self, start: int) -> None:
        """Hand out replicates from `start` up. No lane may be running."""
        ranks = self.team.offset + np.arange(len(self.team.local))
        firsts = np.where(ranks == ranks[0], start, np.iinfo(np.int32).max) if self.solo else start + ranks
        self.pool = self.pool._replace(upcoming=self.team.deal(list(firsts.astype(np.int32))))
        if self.lead is not None and not start:
            self.pool = self.pool._replace(lanes=self.lead.lanes, upcoming=self.lead.upcoming)
            self.sums = self.sums.merge(self.lead.sums)
        self.lead = None

    def advance(self, stop: int) -> lanes.Status:
        """Make one short call of the compiled loop, handing out no replicate from `stop` up."""
        control = Control(
            words=self.words,
            centre=as_float(self.sums.centre),
            stop=np.int32(stop),
            spacing=np.int32(1 if self.solo else self.team.total),
            max_steps=np.int32(self.max_steps),
            rounds=np.int32(self.rounds),
            floors=LaneBuffers(*map(as_float, self.reservoir.floors)),
            gain=as_float(_gain(self.sums.centre)),
        )
        before, started = np.asarray(self.pool.clock), time.perf_counter()
        with translated():
            self.pool, status = self.team.advance(self.job, control, self.pool)
            status, clock = jax.device_get((status, self.pool.clock))
        affordable = np.max(clock - before) * SECONDS_A_CALL / (time.perf_counter() - started)
        self.rounds = int(np.clip(affordable, 1, self.job.period))
        if status.crowded.any() or status.finished.all():
            with translated():
                self.clear_buffers()
                if status.finished.all():
                    self.reservoir.hand_over()
        # Sums move at fixed rounds, never by the time taken, so that rounding repeats from run to run.
        if np.all((clock == self.job.period) | status.finished):
            self.clear_tally()
        return status._replace(finished=status.finished.all(), crowded=status.crowded.any(), capped=status.capped.any())

    def clear_buffers(self) -> None:
        self.reservoir.take(self.pool.buffers)
        pairs = zip(self.pool.buffers, self.empty.buffers, strict=True)
        self.pool = self.pool._replace(
            buffers=LaneBuffers(*(buffer._replace(used=empty.used) for buffer, empty in pairs))
        )

    def clear_tally(self) -> None:
        for tally, clock in self.team.fetch((self.pool.lanes.tally, self.pool.clock))[: 1 if self.solo else None]:
            self.sums = self.sums.merge(_to_sums(self.job, tally, int(clock), self.sums.centre))
        cleared = self.pool.lanes._replace(tally=self.empty.lanes.tally)
        self.pool = self.pool._replace(lanes=cleared, clock=self.empty.clock)

    @property
    def finished(self) -> int:
        """The number of replicates that have ended."""
        return self.sums.replicates + int(np.asarray(self.pool.lanes.tally.replicates).sum())

    @property
    def capped(self) -> int:
        """The number that have reached the step cap."""
        return self.sums.capped + int(np.asarray(self.pool.lanes.tally.capped).sum())

    @property
    def gathered(self) -> Gathered:
        return Gathered(self.sums, self.reservoir.stores)


def _strongly_typed(leaf: Any) -> Any:
    """A Python number and a NumPy one would compile apart."""
    return np.asarray(leaf) if isinstance(leaf, bool | int | float) else leaf
