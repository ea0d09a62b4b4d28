"""Lagged pairs of on-and-off coordinate samplers (Corenflos, Sutton and Chopin 2023, section 4).

The two take their events in step, each on its own clock, and choose their axes by a maximal coupling. When they
head the same way, the one behind moves alone until it is level, and then both move together, so that a common
event matches that coordinate. When both rest, the same is done with their clocks.

The gap between the clocks is a martingale, so left alone it would take an infinite mean time to close. Whenever it
grows too wide, the one behind in time runs alone until it has caught up. That also makes the first lag.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.trees import pytree_dataclass
from jaxsamplers.couplings.discrete import pick_both
from jaxsamplers.pdmp.processes import Coordinate
from jaxsamplers.unbiased.pairs import FIRST, Move, Pair, State


class Link(NamedTuple):
    waiting: Array  # for each particle: it has had its event, and has no new velocity yet
    catching_up: Array


@pytree_dataclass
class CoordinatePair(Pair):
    def _link(self, key: Array) -> Link:
        return Link(jnp.zeros(2, bool), jnp.bool_(True))

    def _who_moves(self, state: State) -> tuple[Array, Array, Array]:
        """Which particles move and for how long at most, and whether their clocks agree.

        Closing a gap can leave a rounding error. The next step closes that exactly, since near numbers
        subtract without error.
        """
        (point, velocity, *_), (tick, remaining), link = state.particles, state.clocks, state.link
        level = tick[0] == tick[1]
        time_gap = jnp.where(level, remaining[1] - remaining[0], jnp.where(tick[0] > tick[1], jnp.inf, -jnp.inf))
        parallel = jnp.all(velocity[0] == velocity[1])
        space_gap = jnp.where(parallel, jnp.sum((point[0] - point[1]) * velocity[0]), 0.0)
        lead = jnp.where(link.catching_up | jnp.all(velocity == 0), time_gap, space_gap)
        lead = jnp.where(state.met | link.waiting.any(), 0.0, lead)
        moving = jnp.where(FIRST, lead <= 0, (lead >= 0) & ~state.met) & ~link.waiting
        return moving, jnp.where(lead == 0, jnp.inf, abs(lead)), time_gap == 0

    def _move(self, key: Array, state: State) -> tuple[Move, Array]:
        process, link = self.motion.process, state.link
        assert isinstance(process, Coordinate)
        uniform = random.uniform(key, (8,))
        moving, limit, on_time = self._who_moves(state)
        rates = jnp.where(moving, jax.vmap(process.refreshment)(state.particles.velocity), 0.0)
        to_refresh = -jnp.log(uniform[2]) / rates.max()
        time, levels = self._thin(state, moving, jnp.minimum(limit, to_refresh), uniform)
        due = link.waiting | ((to_refresh <= time) & (uniform[3] * rates.max() < rates))
        times = jnp.where(moving, time, 0.0)
        particles, sightings = self._advance(state, times, levels, due)

        waiting, gradients = due | sightings.bounced, sightings.reading.gradient
        weights = jax.vmap(process.axis_weights)(gradients)
        axes = jnp.stack(pick_both(weights[0], weights[1], uniform[4:6]))
        velocities = jax.vmap(process.along, (0, 0, None))(axes, gradients, uniform[6])
        catching_up, in_step = link.catching_up & ~on_time, waiting.all()
        turned = waiting & (in_step | catching_up | state.met)
        particles, counters = jax.vmap(self.motion.turn)(particles, sightings, turned, velocities)

        alike = jnp.all((particles.point[0] == particles.point[1]) & (particles.velocity[0] == particles.velocity[1]))
        joined = in_step & alike & on_time & moving.all()
        tick, remaining = state.clocks
        drift = abs((tick[0] - tick[1]) * self.estimator.spacing - remaining[0] + remaining[1])
        widest = 3 / process.off_rate + 2 * self.motion.frame.target.dimension**0.5 / process.refresh_rate
        link = Link(waiting & ~turned, catching_up | (in_step & (drift > widest)))
        return Move(particles, link, times, moving, joined, counters), uniform[7]
