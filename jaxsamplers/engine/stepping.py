"""Lanes that the host steers one step at a time, in the compiled program that a run of the same job uses."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.trees import PyTree, as_float
from jaxsamplers.engine import devices, driver, lanes
from jaxsamplers.engine.lanes import Control, Job, Lane, Shelves


class Stepper:
    """A power of two of endless replicates, for the jobs of one structure, on one device. Nothing is kept.

    The sampler must have its lanes last. The host's arrays have a row for each replicate.
    """

    def __init__(self, job: Job, count: int) -> None:
        self.team = devices.choose(devices.in_use().local[0])
        self.width = driver.default_lanes(job, count, self.team.platform)
        pool = lanes.empty_pool(job, self.width)
        running = ~pool.lanes.current.running
        current = pool.lanes.current._replace(open=running, running=running)
        self.pool = self.team.share(pool._replace(lanes=pool.lanes._replace(current=current)))
        indices = self.place(list(np.arange(count, dtype=np.int32).reshape(-1, self.width)))
        self.currents = [self.pool.lanes.current._replace(replicate=index) for index in indices]
        self.groups = [self.pool.lanes] * len(indices)
        zero, one = np.int32(0), np.int32(1)
        centre = as_float(np.zeros(current.total.size // self.width))
        self.control = Control(None, centre, zero, one, one + one, one, Shelves(*[as_float(np.inf)] * 3))

    def place(self, tree: PyTree) -> Any:
        """Put a tree on the device. Leaves that are there already cost nothing."""
        return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else self.team.share(leaf), tree)

    def write(self, edit: Callable[..., PyTree], *rows: np.ndarray) -> None:
        """Replace the state by `edit(state, *arrays)`."""
        for index, group in enumerate(self.groups):
            arrays = (self.team.share(part[index * self.width :][: self.width].T) for part in rows)
            self.groups[index] = group._replace(state=edit(group.state, *arrays))

    def read(self, pick: Callable[[Lane], Any]) -> np.ndarray:
        """An array of the lanes after the last step. Their sums are those of that step alone."""
        return np.concatenate([np.asarray(pick(group)).T for group in self.groups], dtype=np.float64)

    def step(self, job: Job, rng: np.random.Generator) -> None:
        """The job must have been placed."""
        control = self.control._replace(words=rng.integers(2**32, size=2, dtype=np.uint32))
        for index, (group, current) in enumerate(zip(self.groups, self.currents, strict=True)):
            pool = self.pool._replace(lanes=Lane(group.state, current, self.pool.lanes.tally))
            pool, _ = self.team.advance(job, control, pool)
            self.pool, self.groups[index] = self.pool._replace(shelves=pool.shelves), pool.lanes
