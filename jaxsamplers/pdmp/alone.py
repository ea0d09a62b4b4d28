"""A process on its own: time averages over independent paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import PyTree, as_float, pytree_dataclass
from jaxsamplers.couplings.arrivals import wait
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.pdmp.clock import Clock
from jaxsamplers.pdmp.particle import Motion, Particle, make_motion
from jaxsamplers.pdmp.processes import Process
from jaxsamplers.results.sums import Sums

_LONGEST_TICK = 256.0
#: The default cap on a path's steps, for each unit of its time and square root of the dimension.
STEPS_A_TIME = 1000


class State(NamedTuple):
    particle: Particle
    clock: Clock  # tick 0 ends the burn-in


@pytree_dataclass
class Paths(Sampler):
    motion: Motion
    burn_in: Any
    spacing: Any
    ticks: Any

    stride = 16
    cap_advice = "The path had too many events or proposals. Give the process the target's scale, or tighten its bound"
    tail_advice = "Run longer paths."

    def init(self, key: Array) -> State:
        return State(self.motion.start(key), Clock(jnp.int32(0), jnp.asarray(self.burn_in)))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        (before, clock), process = state, self.motion.process
        envelope = before.envelope
        normal, uniform = random.noise(key, before.point.size, 6)
        to_proposal = wait(envelope.intercept, envelope.slope, uniform[0])
        to_refresh = -jnp.log(uniform[1]) / process.refreshment(before.velocity)
        to_pause = jnp.minimum(jnp.minimum(envelope.reach, clock.remaining), process.longest_segment)
        time = jnp.fmin(jnp.minimum(to_refresh, to_pause), to_proposal)
        level = jnp.where(to_proposal <= time, uniform[2] * (envelope.intercept + envelope.slope * time), jnp.inf)
        due = to_refresh <= time
        particle, sighting = self.motion.advance(before, time, level, due)
        gradient, bounced = sighting.reading.gradient, sighting.bounced
        velocity = process.next_velocity(particle.velocity, gradient, bounced, normal, uniform[4:])
        particle, counters = self.motion.turn(particle, sighting, bounced | due, velocity)

        points, weights = process.rule(before.point, before.velocity, time, uniform[3])
        counted = jnp.where(clock.tick > 0, time / (self.spacing * self.ticks), 0.0)
        clock, _ = clock.after(time, self.spacing)
        info = Info(points, counted * weights, clock.tick > self.ticks, draw=(points[-1], counted), counters=counters)
        return State(particle, clock), info

    def position(self, point: Array) -> PyTree:
        return self.motion.frame.position(point)

    @property
    def footprint(self) -> int:
        return max(self.motion.frame.target.footprint, 4 * self.motion.frame.target.dimension)

    @property
    def max_steps(self) -> int:
        return step_cap(self.motion, float(self.burn_in) + float(self.spacing) * int(self.ticks))

    def check(self, sums: Sums) -> None:
        self.motion.check(sums.counters)

    def conclude(self, harvest: Harvest) -> Verdict:
        counters = harvest.sums.counters
        warnings = self.motion.warnings(counters)
        return Verdict(
            self.motion.process.name,
            "approximate" if warnings else "asymptotic",
            warnings=warnings,
            diagnostics=self.motion.diagnostics(counters),
        )


def step_cap(motion: Motion, time: float) -> int:
    """Far more steps than a well-scaled process takes in this time."""
    rate = STEPS_A_TIME * motion.frame.target.dimension**0.5 + 10 * float(motion.process.refresh_rate)
    return int(min(1_000_000 + rate * time, checks.MAX_COUNT))


def timetable(duration: Any, burn_in: Any) -> tuple[Any, Any, Any]:
    """Check a path's two stretches. Return the burn-in, and the length and number of the ticks after it."""
    duration, burn_in = checks.positive("duration", duration), checks.finite("burn_in", burn_in)
    if not checks.is_traced(burn_in) and burn_in < 0:
        raise ValueError(f"burn_in must not be negative, not {burn_in:g}")
    ticks = as_float(-(-duration // _LONGEST_TICK))
    if not checks.is_traced(ticks) and ticks > checks.MAX_COUNT:
        raise ValueError(f"duration is too long for one path, at {duration:g}: run more and shorter ones")
    return as_float(burn_in), as_float(duration / ticks), ticks.astype(np.int32)


def sampler(
    logdensity: Callable[..., Any],
    process: Process,
    initial: Distribution,
    *,
    duration: float,
    burn_in: float = 0.0,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """A process on its own. A replicate is one path, averaged over time as it goes, in constant memory.

    The error bars come from the spread between paths, and do not see the bias of too short a burn-in.
    `unbiased.coupled_pdmp` removes that bias, and `unbiased.total_variation_bound` measures it.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target.
        process: such as `bouncy_particle()`.
        initial: the law that paths start from. It also gives positions their shape.
        duration: the time to average over.
        burn_in: the time to run first.
        args: data for `logdensity`.

    >>> import jax, jaxsamplers as js
    >>> start = js.distributions.gaussian(0.0)
    >>> paths = sampler(lambda x: -((x - 1) ** 2) / 2, js.pdmp.zigzag(), start, duration=200, burn_in=10)
    >>> round(float(js.run(jax.random.key(0), paths, num_replicates=256).mean), 1)
    1.0
    """
    times = timetable(duration, burn_in)
    return Paths(make_motion(logdensity, process, initial, args), *times)
