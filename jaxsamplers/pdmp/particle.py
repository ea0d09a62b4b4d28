"""One particle, moved by thinning at one evaluation of the target a step.

A step is `advance`, which moves and evaluates, and then `turn`, which sets the velocity. The caller picks the
time and the new velocity, which is all that a coupling needs to control.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import pytree_dataclass
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine import verification
from jaxsamplers.pdmp.bounds import Envelope, Reading
from jaxsamplers.pdmp.frame import Frame, check_starts, make_frame
from jaxsamplers.pdmp.processes import Process
from jaxsamplers.targets import support
from jaxsamplers.targets.target import Evaluation


class Particle(NamedTuple):
    point: Array
    velocity: Array
    envelope: Envelope
    fresh: Array  # nothing has been evaluated yet
    turned: Array  # the last step set the velocity


class Flight(NamedTuple):
    """A particle that has moved, and the place where it needs the target."""

    particle: Particle
    time: Array
    level: Array
    height: Array  # of the envelope
    horizon: Array  # how far ahead that place is
    there: Array
    heading: Array  # the velocity there


class Sighting(NamedTuple):
    reading: Reading
    bounced: Array
    counters: dict[str, Array]


@pytree_dataclass
class Motion:
    """A process on a target."""

    frame: Frame
    process: Process

    def start(self, key: Array) -> Particle:
        point_key, velocity_key = random.split(key)
        point = self.frame.start(point_key)
        velocity = self.process.first_velocity(*random.noise(velocity_key, point.size, 2))
        zero, slopes = jnp.zeros((), point.dtype), jnp.zeros_like(self.process.slopes(point, velocity))
        envelope = Envelope(zero, zero, zero, zero, slopes, zero + 1)
        return Particle(point, velocity, envelope, jnp.bool_(True), jnp.bool_(False))

    def advance(self, particle: Particle, time: Array, level: Array, due: Array) -> tuple[Particle, Sighting]:
        """Move for a time within the envelope's reach, and evaluate the target.

        `level` is the height of a proposal at the end, or infinity for none: the particle bounces if that is
        under both its envelope and its rate. `due` says that it is to be refreshed there.
        """
        flight = self.fly(particle, time, level, due)
        return flight.particle, self.sight(flight, self.frame.evaluate(flight.there))

    def fly(self, particle: Particle, time: Array, level: Array, due: Array) -> Flight:
        """The part of `advance` before the evaluation."""
        process, envelope = self.process, particle.envelope
        point, velocity = process.flow(particle.point, particle.velocity, time)
        height = jnp.maximum(envelope.intercept + envelope.slope * time, 0)
        envelope = envelope._replace(reach=envelope.reach - time)
        horizon = process.bound.horizon(process, point, velocity, envelope)
        if horizon is None:
            horizon, there, heading = jnp.zeros_like(time), point, velocity
        else:
            horizon = jnp.where((envelope.reach <= 0) & ~((level < height) | due | particle.fresh), horizon, 0.0)
            there, heading = process.flow(point, velocity, horizon)
        moved = particle._replace(point=point, velocity=velocity, envelope=envelope)
        return Flight(moved, time, level, height, horizon, there, heading)

    def sight(self, flight: Flight, evaluation: Evaluation) -> Sighting:
        """The part after it."""
        particle, time, level, height, horizon, there, heading = flight
        energy, gradient = self.process.energy(there, evaluation)
        slopes = self.process.slopes(gradient, heading)
        rate, outside = jnp.sum(jnp.maximum(slopes, 0)), evaluation.logdensity == -jnp.inf
        checked = (time > 0) & (horizon == 0)
        counters = {
            **support.counters(evaluation),
            "checks": checked,
            "violations": checked & (rate > height),
            "escapes": checked & outside,
            "bad_starts": particle.fresh & outside,
        }
        return Sighting(Reading(horizon, energy, gradient, slopes), (level < height) & (level < rate), counters)

    def turn(
        self, particle: Particle, sighting: Sighting, turned: Array, velocity: Array
    ) -> tuple[Particle, dict[str, Array]]:
        """Take the new velocity if `turned`, and renew the envelope. Return the step's counters as well."""
        velocity, new = jnp.where(turned, velocity, particle.velocity), turned | particle.fresh
        envelope, wall, broken = self.process.bound.renew(
            self.process, self.frame, (particle.point, velocity), particle.envelope, sighting.reading, new
        )
        # Reversal at a wall keeps the target invariant, since every velocity law here is symmetric.
        velocity = jnp.where(wall, -velocity, velocity)
        counters = {
            **sighting.counters,
            "checks": sighting.counters["checks"] | broken,
            "violations": sighting.counters["violations"] | broken,
            "bad_bounds": ~jnp.isfinite(envelope.intercept + envelope.slope),
            "events": turned | wall,
        }
        return Particle(particle.point, velocity, envelope, jnp.bool_(False), new | wall), counters

    def check(self, counters: Mapping[str, float]) -> None:
        check_starts(counters)
        if counters["escapes"]:
            raise SamplingError(
                "A path ran into a region of zero density. A bound of your own cannot see the edge of the support, "
                "and a local one can step over a gap in it: use local_bound with a short length, or "
                "unconstrained parameters."
            )
        if counters["bad_bounds"]:
            raise SamplingError(
                "The bound on the rate was NaN or infinite: make it finite wherever the target has mass"
            )

    def warnings(self, counters: Mapping[str, float]) -> tuple[str, ...]:
        """Say how often the bound was broken, which makes a run approximate."""
        if not counters["violations"]:
            return ()
        return (
            Doubt(
                "broken-assumption",
                f"The rate of bounces was above its bound at {counters['violations']:,.0f} of "
                f"{counters['checks']:,.0f} checks ({100 * counters['violations'] / counters['checks']:.2g}%), so "
                f"bounces were missed and the answer is approximate. {self.process.bound.advice}",
            ),
        )

    def diagnostics(self, counters: Mapping[str, float]) -> dict[str, Any]:
        return {
            "events": int(counters["events"]),
            "bound_checks": int(counters["checks"]),
            "bound_violations": int(counters["violations"]),
        }


def make_motion(logdensity: Callable[..., Any], process: Any, initial: Distribution, args: Any) -> Motion:
    """Check a builder's arguments, and put the process on the target."""
    if not isinstance(process, Process):
        raise TypeError(
            f"process must come from jaxsamplers.pdmp, as bouncy_particle() does, not be {type(process).__name__}"
        )
    frame = make_frame(logdensity, initial, args, process.scale, process.centre)
    frame = dataclasses.replace(frame, target=verification.for_derivatives(frame.target, initial, order=1))
    return Motion(frame, dataclasses.replace(process, bound=process.bound.bind(frame), scale=None, centre=None))
