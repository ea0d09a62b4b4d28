"""Lanes that the host steers one step at a time, in the compiled program that a run of the same job uses."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.trees import PyTree, as_float
from jaxsamplers.engine import host_loop, lanes
from jaxsamplers.engine.failures import ModelError, OutOfMemoryError, translated
from jaxsamplers.engine.hardware import devices
from jaxsamplers.engine.lanes import Control, Job, Lane, Shelves


class Stepper:
    """A power of two of endless replicates, for the jobs of one structure, on one device. Nothing is kept.

    The sampler must have its lanes last. The host's arrays have a row for each replicate.
    """

    def __init__(self, job: Job, count: int) -> None:
        self.team, self.count = devices.choose(devices.in_use().local[0]), count
        self._arrange(job, host_loop.default_lanes(job, count, self.team))
        zero, one = np.int32(0), np.int32(1)
        centre = as_float(np.zeros(host_loop.value_layout(job).size))
        floors = Shelves(*[as_float(np.inf)] * 3)
        self.control = Control(None, centre, zero, one, one + one, one, floors, centre + 1)

    def _arrange(self, job: Job, width: int) -> None:
        """Make blank groups of this many lanes."""
        pool = lanes.empty_pool(job, width)
        running = ~pool.lanes.current.running
        current = pool.lanes.current._replace(open=running, running=running)
        self.width, self.pool = width, self.team.share(pool._replace(lanes=pool.lanes._replace(current=current)))
        indices = self.place(list(np.arange(self.count, dtype=np.int32).reshape(-1, width)))
        self.currents = [self.pool.lanes.current._replace(replicate=index) for index in indices]
        self.groups = [self.pool.lanes] * len(indices)

    def place(self, tree: PyTree) -> Any:
        """Put a tree on the device, for many steps. Leaves that are there already cost nothing."""
        leaves, structure = jax.tree.leaves(tree), jax.tree.structure(tree)
        missing = {index: leaf for index, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | self.team.share(missing)).values())

    def write(self, edit: Callable[..., PyTree], *rows: np.ndarray) -> None:
        """Replace the state by `edit(state, *arrays)`."""
        for index, group in enumerate(self.groups):
            arrays = [part[index * self.width :][: self.width].T.copy() for part in rows]
            self.groups[index] = group._replace(state=edit(group.state, *arrays))

    def read(self, pick: Callable[[Lane], Any]) -> np.ndarray:
        """An array of the lanes after the last step. Their sums are those of that step alone."""
        return np.concatenate([np.asarray(pick(group)).T for group in self.groups], dtype=np.float64)

    def step(self, job: Job, rng: np.random.Generator) -> None:
        """If it fails the lanes keep their states. Short of memory, fewer run."""
        control = self.control._replace(words=rng.integers(2**32, size=2, dtype=np.uint32))
        try:
            with translated():
                self.groups = [
                    self._advance(job, control, *pair) for pair in zip(self.groups, self.currents, strict=True)
                ]
        except (ModelError, OutOfMemoryError) as error:
            again = isinstance(error, OutOfMemoryError) and self.width > 1
            states = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *(g.state for g in self.groups))
            self._arrange(job, self.width // 2 if again else self.width)  # the failed call has used up the shelves
            leaves, structure = jax.tree.leaves(states), jax.tree.structure(states)
            self.write(lambda _, *arrays: jax.tree.unflatten(structure, arrays), *(leaf.T for leaf in leaves))
            if not again:
                raise
            self.step(job, rng)

    def _advance(self, job: Job, control: Control, group: Lane, current: Any) -> Lane:
        pool = self.pool._replace(lanes=Lane(group.state, current, self.pool.lanes.tally))
        pool, _ = self.team.advance(job, control, pool)
        pool.clock.block_until_ready()
        self.pool = self.pool._replace(shelves=pool.shelves)
        return pool.lanes
