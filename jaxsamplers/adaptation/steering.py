"""Annealed Restore with the controls that tuning needs, so that its chains and the main run are one compiled program.

An exploring chain is a tour that never ends. The main run leaves every control at rest.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.adaptation.tape import CHAINS, Tape
from jaxsamplers.base.trees import as_float, pytree_dataclass
from jaxsamplers.engine.sampler import Info
from jaxsamplers.maps.transport import Atlas, Transport
from jaxsamplers.restore.jumps.annealed import DRAW, MAX_LEVELS, AnnealedRestore, Evaluate, State
from jaxsamplers.targets.target import Target

#: Levels at which a lane is put at a given point behind the map, and at a position in the user's coordinates.
POINT, POSITION = DRAW - 1, DRAW - 2


class Steered(NamedTuple):
    tour: State
    pace: Array  # the lane's own factor on the step size


@pytree_dataclass
class SteeredRestore(AnnealedRestore):
    beta: Any = 1.0  # β in a tour
    momentum_scale: Any = 1.0  # the root of the temperature

    cpu_lanes = CHAINS

    def init(self, key: Array) -> Steered:
        return Steered(tour := super().init(key), jnp.ones_like(tour.angle))

    def restart(self, key: Array, state: Steered) -> Steered:
        return Steered(super().restart(key, state.tour), jnp.ones_like(state.pace))

    def _place(self, point: Array, state: State) -> tuple[Array, Array]:
        position, log_factor = super()._place(point, state)
        return jnp.where(state.level == POSITION, point, position), log_factor

    def _step(self, key: Array, state: Steered, evaluate: Evaluate) -> tuple[Steered, Info]:
        paced = dataclasses.replace(self, step_size=state.pace * self.step_size)
        tour, info = paced._block(key, state.tour, evaluate, self.beta, self.momentum_scale)
        return state._replace(tour=tour), info

    def tape(self, values: int, lanes: int) -> Tape | None:
        return Tape.blank(self.target.dimension, values, lanes) if self.kicked and lanes <= CHAINS else None


def chains(target: Target, transport: Transport | Atlas) -> SteeredRestore:
    """Tours with no levels that never end."""
    zero, one, betas = as_float(0.0), as_float(1.0), as_float(np.zeros(MAX_LEVELS + 1))
    never, none = as_float(-np.inf), np.int32(0)
    tours = zero, betas, none, zero, never
    return SteeredRestore(target, transport, *tours, one, np.int32(1), zero, none, -never, True, one, one)
