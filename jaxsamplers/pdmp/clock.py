"""Time, kept as a count of ticks and the time to the next, so that float32 stays accurate on long paths."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Clock(NamedTuple):
    tick: Array  # the next one
    remaining: Array

    def after(self, time: Array, spacing: Any, running: Any = True) -> tuple["Clock", Array]:
        """The clock after a time that does not pass its next tick, and whether it reached that."""
        reached = running & (time >= self.remaining)
        return Clock(self.tick + reached, jnp.where(reached, spacing, self.remaining - time)), reached

    def read(self, spacing: Any) -> np.ndarray:
        """The time since tick 0, on the host."""
        return np.asarray(self.tick, np.float64) * float(spacing) - np.asarray(self.remaining, np.float64)
