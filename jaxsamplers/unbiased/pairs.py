"""What every lagged pair of processes shares: joint thinning, the streamed estimator and the verdict.

The two particles sit on a leading axis, and a step moves both. A subclass decides who moves and for how
long, and couples the refreshments and the new velocities. Those that move for one time can be thinned from one
dominating process with one uniform.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree, as_float, float_dtype, pytree_dataclass
from jaxsamplers.couplings.arrivals import wait
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.engine.vectorise.demand import on_demand
from jaxsamplers.pdmp.alone import step_cap
from jaxsamplers.pdmp.clock import Clock
from jaxsamplers.pdmp.particle import Motion, Particle, Sighting
from jaxsamplers.results.sums import Sums
from jaxsamplers.unbiased import meetings
from jaxsamplers.unbiased.estimators import Estimator

FIRST = np.array([True, False])
#: Elements in the target's arrays, from which an evaluation costs more than gathering the lanes that need a second.
_DEAR = 512


class State(NamedTuple):
    particles: Particle
    clocks: Clock  # the second starts one lag on, so the pair can meet when they agree
    link: Any  # the subclass's own
    met: Array
    meeting_time: Array  # on the second's own clock


class Move(NamedTuple):
    """A step, before the estimator has counted it."""

    particles: Particle
    link: Any
    times: Array  # that each particle moved for
    moving: Array
    joined: Array
    counters: dict[str, Array]


@pytree_dataclass
class Pair(Sampler):
    motion: Motion
    estimator: Estimator

    stride = 16
    cpu_lanes = 32
    cap_advice = (
        "The two processes did not meet. Give the process the target's scale, choose a refresh_rate near √d "
        "(near 1 for the coordinate sampler), or start in one mode"
    )
    tail_advice = "Raise k or the lag, until k × lag is near the longest meeting times."

    @abc.abstractmethod
    def _link(self, key: Array) -> Any:
        """The coupling's own state at the start."""

    @abc.abstractmethod
    def _move(self, key: Array, state: State) -> tuple[Move, Array]:
        """Make the move, and return with it an independent uniform."""

    def init(self, key: Array) -> State:
        keys, zero = random.split(key, 3), jnp.zeros((), float_dtype())
        clocks = Clock(jnp.where(FIRST, 0, self.estimator.ticks_a_lag), jnp.zeros(2, zero.dtype))
        return State(jax.vmap(self.motion.start)(keys[:2]), clocks, self._link(keys[2]), jnp.bool_(False), zero)

    def _thin(
        self, state: State, moving: Array, limit: Array, uniform: Array, independent: bool = False
    ) -> tuple[Array, Array]:
        """The time to the next stop, at most `limit`, and the level of each particle's proposal there."""
        envelope = state.particles.envelope
        pauses = jnp.where(moving, jnp.minimum(envelope.reach, state.clocks.remaining), jnp.inf)
        to_pause = jnp.minimum(jnp.minimum(pauses.min(), limit), self.motion.process.longest_segment)
        intercepts, slopes = jnp.where(moving, envelope.intercept, -jnp.inf), jnp.where(moving, envelope.slope, 0.0)
        if independent:  # the second envelope is stacked on the first, where otherwise they overlap
            intercepts = jnp.maximum(intercepts, 0)
        intercept, slope = (intercepts.sum(), slopes.sum()) if independent else (intercepts.max(), slopes.max())
        to_proposal = wait(intercept, slope, uniform[0])
        time = jnp.fmin(to_pause, to_proposal)
        floors = jnp.where(FIRST, 0.0, intercepts[0] + slopes[0] * time) if independent else 0.0
        levels = uniform[1] * (intercept + slope * time) - floors
        return time, jnp.where(moving & (to_proposal < to_pause) & (levels >= 0), levels, jnp.inf)

    @property
    def _sparing(self) -> bool:
        """Whether a pair that has met evaluates only its first particle."""
        target = self.motion.frame.target
        return max(target.footprint, target.function.history) >= _DEAR

    def _advance(self, state: State, times: Array, levels: Array, due: Array) -> tuple[Particle, Sighting]:
        """`Motion.advance` for both particles."""
        frame, flights = self.motion.frame, jax.vmap(self.motion.fly)(state.particles, times, levels, due)
        if self._sparing:
            first = frame.evaluate(flights.there[0])
            second = on_demand(~state.met, type(frame).evaluate, (frame, flights.there[1]), first)
            evaluations = jax.tree.map(lambda *both: jnp.stack(both), first, second)
        else:
            evaluations = jax.vmap(frame.evaluate)(flights.there)
        return flights.particle, jax.vmap(self.motion.sight)(flights, evaluations)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        estimator, before = self.estimator, state.particles
        move, uniform = self._move(key, state)
        clocks, reached = state.clocks.after(move.times, estimator.spacing, move.moving)

        rule = jax.vmap(self.motion.process.rule, (0, 0, 0, None))
        points, shares = rule(before.point, before.velocity, move.times, uniform)
        last = np.arange(shares.shape[1]) == shares.shape[1] - 1
        points = jnp.where(estimator.continuous, points, move.particles.point[:, None])
        shares = jnp.where(estimator.continuous, shares, as_float(last))
        plain, correction = estimator.weights(state.clocks.tick, move.times, reached)
        correction = jnp.where(state.met, 0.0, correction)
        weights = jnp.where(FIRST, plain + correction, -correction)[:, None] * shares

        met = state.met | move.joined
        elapsed = (clocks.tick[1] - estimator.ticks_a_lag) * estimator.spacing - clocks.remaining[1]
        meeting_time = jnp.where(state.met, state.meeting_time, jnp.maximum(elapsed, 0))
        particles, clocks = jax.tree.map(lambda leaf: jnp.where(met, leaf[:1], leaf), (move.particles, clocks))
        counted = FIRST | ~state.met
        return State(particles, clocks, move.link, met, meeting_time), Info(
            points.reshape(-1, points.shape[-1]),
            weights.reshape(-1),
            done=met & (clocks.tick[0] > estimator.last_tick),
            evaluations=jnp.where(state.met, 1, 2) if self._sparing else 2,
            draw=(points[0, -1], plain[0]),
            counters={name: jnp.sum(value & counted, dtype=np.int32) for name, value in move.counters.items()},
            records={"meeting_time": meeting_time},
        )

    def position(self, point: Array) -> PyTree:
        return self.motion.frame.position(point)

    @property
    def footprint(self) -> int:
        return 2 * max(self.motion.frame.target.footprint, 4 * self.motion.frame.target.dimension)

    @property
    def max_steps(self) -> int:
        ticks = int(self.estimator.last_tick)
        return max(step_cap(self.motion, (ticks + 1) * float(self.estimator.spacing)), 2 * ticks)

    def check(self, sums: Sums) -> None:
        self.motion.check(sums.counters)

    def conclude(self, harvest: Harvest) -> Verdict:
        estimator, counters, times = self.estimator, harvest.sums.counters, harvest.records["meeting_time"]
        broken, lag = self.motion.warnings(counters), float(estimator.lag)
        advice = "Give the process the target's scale, or reparameterise the target."
        tails = meetings.tail_warnings(
            times, int(estimator.k) * lag, 1 / float(self.motion.process.refresh_rate), advice
        )
        return Verdict(
            f"coupled-{self.motion.process.name}",
            "approximate" if broken else "unbiased",
            warnings=(*broken, *tails),
            diagnostics={
                "meeting_times": times,
                "lag": lag,
                "k": int(estimator.k),
                "m": int(estimator.m),
                "time_unit": "process time",
                "estimator": estimator.name,
                **self.motion.diagnostics(counters),
            },
        )
