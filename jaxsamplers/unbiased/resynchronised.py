"""Lagged pairs of bouncy particle or Boomerang processes, as in Corenflos, Sutton and Chopin (2023), section 3.2.2.

The two take their events in rounds, each on its own clock: the one whose event comes in fewer steps waits for the
other. A round is coupled in three ways, which all work when the clocks differ.

1. The next refreshments are coupled maximally, to fall at one instant (equation 18).
2. If both particles have just been refreshed, their velocities are coupled maximally, so that the paths reach one
   point at those refreshments.
3. The bounces come from coupled thinning (algorithm 7), with each particle's proposals under its own bound.

They have met when 1 and 2 succeed and neither bounces on the way. At each multiple of the lag a window ends: both
stop there, forget the refreshments that they had drawn, and go on with their clocks level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import pytree_dataclass
from jaxsamplers.couplings.arrivals import wait_both
from jaxsamplers.couplings.gaussians import shift_and_scale, shift_or_reflect
from jaxsamplers.couplings.general import MAX_TRIES
from jaxsamplers.couplings.times import exponential_waits
from jaxsamplers.results.sums import Sums
from jaxsamplers.unbiased.pairs import FIRST, Move, Pair, State


class Link(NamedTuple):
    to_refresh: Array  # for each particle
    bounced: Array  # for each: it has bounced in this round
    due: Array  # for each: it has reached its refreshment, and has no new velocity yet
    punctual: Array  # the two refreshments fall at one instant
    aimed: Array  # and at one point
    last_tick: Array  # of the window


@pytree_dataclass
class ResynchronisedPair(Pair):
    cap_advice = (
        "The two processes did not meet. Give the process the target's scale, choose a refresh_rate near √d and a "
        "lag that holds several refreshments, or start in one mode"
    )

    def _link(self, key: Array) -> Link:
        """The second starts at the end of the first window, so the first runs that one alone."""
        neither, no = jnp.zeros(2, bool), jnp.bool_(False)
        to_refresh = -jnp.log(random.uniform(key)) / self.motion.process.refresh_rate
        return Link(jnp.full(2, to_refresh), neither, neither, no, no, jnp.asarray(self.estimator.ticks_a_lag))

    def _window(self, state: State, uniform: Array) -> tuple[Link, Array]:
        """The link, renewed if both particles are at the window's end, and which of them have time left."""
        link, present = state.link, FIRST | ~state.met
        opens = ~jnp.any(present & (state.clocks.tick <= link.last_tick))
        link = link._replace(
            to_refresh=jnp.where(opens, -jnp.log(uniform) / self.motion.process.refresh_rate, link.to_refresh),
            punctual=link.punctual | opens,
            aimed=link.aimed & ~opens,
            last_tick=link.last_tick + opens * self.estimator.ticks_a_lag,
        )
        return link, present & (state.clocks.tick <= link.last_tick)

    def _aim(self, key: Array, points: Array, intervals: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """Two fresh velocities, whether they lead to one point after these times, and whether the draw was valid."""
        flow = jax.vmap(self.motion.process.flow)
        # A path ends where it would from rest, plus a multiple of its velocity.
        ends = flow(points, jnp.zeros_like(points), intervals)[0]
        spreads = flow(jnp.zeros_like(intervals), jnp.ones_like(intervals), intervals)[0]
        offset, ratio = (ends[0] - ends[1]) / spreads[0], spreads[1] / spreads[0]
        reflection_key, rejection_key = random.split(key)
        normal, uniform = random.noise(reflection_key, offset.size, 1)
        mirrored, shifted = shift_or_reflect(normal, offset, uniform[0])
        # Equal laws end the rejection loop before it begins.
        unequal = wanted & (intervals[0] != intervals[1])
        scaled = shift_and_scale(rejection_key, jnp.where(unequal, offset, 0.0), jnp.where(unequal, ratio, 1.0))
        velocities = jnp.where(
            unequal & scaled.valid,
            jnp.stack([scaled.first, scaled.second]),
            jnp.stack([normal, jnp.where(wanted, mirrored, normal)]),
        )
        return velocities, wanted & jnp.where(unequal, scaled.met, shifted), scaled.valid

    def _move(self, key: Array, state: State) -> tuple[Move, Array]:
        process, envelope, (tick, remaining) = self.motion.process, state.particles.envelope, state.clocks
        uniform = random.uniform(key, (10,))
        link, unfinished = self._window(state, uniform[0])
        moving = unfinished & ~link.bounced & ~link.due
        lead = (tick[0] - tick[1]) * self.estimator.spacing + (remaining[1] - remaining[0])

        to_proposal, one_proposal = wait_both(envelope.intercept, envelope.slope, lead, uniform[1:5])
        to_pause = jnp.minimum(jnp.minimum(envelope.reach, remaining), process.longest_segment)
        to_stop = jnp.minimum(to_pause, link.to_refresh)
        times = jnp.where(moving, jnp.fmin(to_stop, to_proposal), 0.0)
        proposed = moving & (to_proposal < to_stop)
        levels = jnp.where(proposed, uniform[5] * (envelope.intercept + envelope.slope * times), jnp.inf)
        due = link.due | (moving & (link.to_refresh <= times))
        particles, sightings = self._advance(state, times, levels, due)

        bounced = link.bounced | sightings.bounced
        ends = jnp.all(bounced | due | ~unfinished)
        # Rounding parts two clocks that were aimed at one instant, so the flags say when they are level.
        level = (due.all() & link.punctual) | (sightings.bounced.all() & one_proposal)
        lead = jnp.where(level, 0.0, lead + (times[0] - times[1]))
        intervals, punctual = exponential_waits(uniform[6:9], process.refresh_rate, lead)
        refreshed, on_course, valid = self._aim(random.spare(key), particles.point, intervals, due.all())
        velocities = jax.vmap(process.next_velocity, (0, 0, 0, 0, None))(
            particles.velocity, sightings.reading.gradient, sightings.bounced, refreshed, uniform
        )
        turned = sightings.bounced | (due & ends)
        particles, counters = jax.vmap(self.motion.turn)(particles, sightings, turned, velocities)

        at_wall = jnp.any(particles.turned & ~turned)
        joined = due.all() & link.punctual & link.aimed
        link = Link(
            to_refresh=jnp.where(ends, intervals, link.to_refresh - times),
            bounced=bounced & ~ends,
            due=due & ~ends,
            punctual=jnp.where(ends, punctual, link.punctual),
            aimed=jnp.where(ends, on_course, link.aimed) & ~at_wall,
            last_tick=link.last_tick,
        )
        return Move(particles, link, times, moving, joined, {**counters, "failed_aims": FIRST & ~valid}), uniform[9]

    def check(self, sums: Sums) -> None:
        if sums.counters["failed_aims"]:
            raise SamplingError(
                f"The coupling of two velocities found no second draw in {MAX_TRIES:,} tries. Use float64, or leave "
                "out resynchronised."
            )
        super().check(sums)
