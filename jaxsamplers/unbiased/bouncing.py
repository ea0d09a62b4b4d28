"""Lagged pairs of bouncy particle or Boomerang processes, on one clock.

The first runs alone for one lag. From then on they share their refreshments. At each, the time to the next is
drawn first, and the velocities are coupled by reflection so that the paths may end at one point. If they do,
and neither bounces on the way, the next refreshment gives them one velocity too, and they have met.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.trees import pytree_dataclass, static
from jaxsamplers.couplings.gaussians import shift_or_reflect
from jaxsamplers.pdmp.processes import BouncyParticle
from jaxsamplers.unbiased.pairs import FIRST, Move, Pair, State


class Link(NamedTuple):
    to_refresh: Array  # for each particle
    aimed: Array  # the paths will end at one point
    linked: Array  # they share their refreshments


@pytree_dataclass
class BouncingPair(Pair):
    """With `windowed`, this is algorithm 5 of Corenflos, Sutton and Chopin (2023), from their section 3.2.1.

    There the bounces are independent, and the first one unlinks the pair until the next multiple of the lag.
    """

    windowed: bool = static(default=False)

    def _link(self, key: Array) -> Link:
        to_refresh = -jnp.log(random.uniform(key)) / self.motion.process.refresh_rate
        return Link(jnp.full(2, to_refresh), jnp.bool_(False), jnp.bool_(True))

    def _move(self, key: Array, state: State) -> tuple[Move, Array]:
        process, link, size = self.motion.process, state.link, self.motion.frame.target.dimension
        assert isinstance(process, BouncyParticle)
        normal, uniform = random.noise(key, size * (1 + self.windowed), 7)
        together = (state.clocks.tick[0] > self.estimator.ticks_a_lag) & ~state.met
        moving = FIRST | together
        time, levels = self._thin(state, moving, link.to_refresh.min(), uniform, self.windowed)
        times, rung = jnp.where(moving, time, 0.0), link.to_refresh <= time
        particles, sightings = self._advance(state, times, levels, rung & moving)

        intervals = -jnp.log(jnp.where(link.linked, uniform[2], uniform[2:4])) / process.refresh_rate
        offset = process.aim(particles.point[0] - particles.point[1], intervals[0])
        other, on_course = shift_or_reflect(normal[:size], offset, uniform[4])
        refreshed = jnp.stack([normal[:size], jnp.where(link.linked, other, normal[-size:])])
        velocities = jax.vmap(process.next_velocity, (0, 0, 0, 0, None))(
            particles.velocity, sightings.reading.gradient, sightings.bounced, refreshed, uniform
        )
        turned = sightings.bounced | (rung & moving)
        particles, counters = jax.vmap(self.motion.turn)(particles, sightings, turned, velocities)

        shared = rung[0] & link.linked & together
        deflected = jnp.any(sightings.bounced | (particles.turned & ~turned)) & together
        joined = shared & link.aimed & ~deflected
        to_refresh = jnp.where(rung, intervals, link.to_refresh - time)
        link = Link(to_refresh, jnp.where(shared, on_course, link.aimed) & ~deflected, link.linked)
        if self.windowed:
            # A refreshment that has been aimed at must stand, so only a window's end may draw it again.
            tick, remaining = state.clocks.tick[1], state.clocks.remaining[1]
            opens = together & (time >= remaining) & (tick % self.estimator.ticks_a_lag == 0)
            to_refresh = jnp.where(opens, -jnp.log(uniform[5]) / process.refresh_rate, to_refresh)
            link = Link(to_refresh, link.aimed & ~opens, opens | (link.linked & ~deflected))
        return Move(particles, link, times, moving, joined, counters), uniform[6]
