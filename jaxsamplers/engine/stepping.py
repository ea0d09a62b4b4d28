"""Lanes that a sampler's tape steers, in the compiled program that a run of the same job uses."""

import operator
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.trees import as_float
from jaxsamplers.engine import host_loop, lanes
from jaxsamplers.engine.failures import ModelError, OutOfMemoryError, translated
from jaxsamplers.engine.hardware import devices
from jaxsamplers.engine.lanes import Control, Job, LaneBuffers

_WIDE = 4096  # numbers in one lane's record


class Stepper:
    """A power of two of endless replicates, for the jobs of one structure, on one device. No draw is kept.

    The sampler must have a tape, and its lanes last.
    """

    def __init__(self, job: Job, count: int) -> None:
        self.team, self.count = devices.choose(devices.in_use().local[0]), count
        self._arrange(job, host_loop.default_lanes(job, count, self.team))
        zero, one, endless = np.int32(0), np.int32(1), np.int32(np.iinfo(np.int32).max)
        centre = as_float(np.zeros(host_loop.value_layout(job).size))
        floors = LaneBuffers(*[as_float(np.inf)] * 3)
        self.control = self.team.share(Control(None, centre, zero, one, endless, one, floors, centre + 1))
        self._affordable = 0.0  # leapfrog steps in a call, as far as the last one shows

    def _arrange(self, job: Job, width: int) -> None:
        """Make blank groups of this many lanes."""
        self.width, self.pool = width, self.team.share(lanes.empty_pool(job, width))
        blank = self.pool.lanes
        indices: Any = np.arange(self.count, dtype=np.int32).reshape(-1, width)
        self.groups = [blank._replace(current=blank.current._replace(replicate=index)) for index in indices]
        self.tapes = [self.team.share(jax.tree.map(np.zeros_like, self.pool.tape)) for _ in indices]

    def room(self, turns: Sequence[Any]) -> int:
        """How many of these one short call can play. How they are divided changes no result."""
        costs = np.cumsum([turn.order.leapfrogs for turn in turns[: self.pool.tape.depth]])
        return max(int(np.sum(costs <= self._affordable)), 1)

    def read(self, name: str, turns: Sequence[int], out: np.ndarray) -> None:
        """Copy a record of these turns of the last call. `out` has an axis for them, then one for the replicates."""
        rows = slice(len(turns)) if turns[-1] == len(turns) - 1 else turns
        for group, tape in enumerate(self.tapes):
            out[:, self._lanes(group)] = tape.recorded(name)[rows]

    def blank(self, name: str, turns: int) -> np.ndarray:
        """Room for a record of this many turns. It is in float64, unless it is so wide that memory matters more."""
        record = self.tapes[0].recorded(name)
        return np.empty((turns, self.count, *record.shape[2:]), record.dtype if record[0, 0].size > _WIDE else float)

    def play(self, job: Job, words: np.ndarray, turns: Sequence[Any], first: int) -> None:
        """Turns of a play, from the one numbered `first`. If it fails the lanes keep their states.

        Short of memory, fewer run at once.
        """
        control, begun = self.control._replace(words=words), time.perf_counter()
        try:
            with translated():
                ends = [self._advance(job, control, group, turns, first) for group in range(len(self.groups))]
        except (ModelError, OutOfMemoryError) as error:
            again = isinstance(error, OutOfMemoryError) and self.width > 1
            states = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *(g.state for g in self.groups))
            self._arrange(job, self.width // 2 if again else self.width)  # the failed call has used up the buffers
            for index, group in enumerate(self.groups):
                self.groups[index] = group._replace(
                    state=jax.tree.map(operator.itemgetter((..., self._lanes(index))), states)
                )
            if not again:
                raise
            return self.play(job, words, turns, first)
        self.groups, self.tapes = map(list, zip(*ends, strict=True))
        steps = sum(turn.order.leapfrogs for turn in turns)
        self._affordable = steps * host_loop.SECONDS_A_CALL / (time.perf_counter() - begun)
        return None

    def _advance(self, job: Job, control: Control, group: int, turns: Sequence[Any], first: int) -> tuple[Any, Any]:
        tape = self.tapes[group].loaded(turns, first, self._lanes(group))
        pool, _ = self.team.advance(job, control, self.pool._replace(lanes=self.groups[group], tape=tape))
        pool.clock.block_until_ready()
        self.pool = self.pool._replace(buffers=pool.buffers)
        return pool.lanes, pool.tape

    def _lanes(self, group: int) -> slice:
        return slice(group * self.width, (group + 1) * self.width)
