"""Adaptive Restore as published: one long process that learns its own regeneration law.

McKimm, Wang, Pollock, Robert and Roberts, algorithm 2. The process regenerates at the least rate, κ⁺ = max(κ̃, 0),
and adds its position to a store at the rate κ⁻ = max(-κ̃, 0). The store's law tends to the minimal regeneration
law. The three clocks of the algorithm are run as one, whose events are shared out among them. With output
on a mesh (appendix A) only two of them are, and a step goes to their next event or to the mesh, whichever is sooner.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import PyTree, as_float, float_dtype, pytree_dataclass, static
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.sampler import Harvest, Info, Verdict
from jaxsamplers.restore import breaches
from jaxsamplers.restore.diffusions.motions import Dynamics
from jaxsamplers.restore.diffusions.noise import noise
from jaxsamplers.restore.diffusions.rates import PartialRate, rate_for_law
from jaxsamplers.restore.recordable import Event, Process

MAX_CAPACITY = 2**22
_UNBALANCED = 0.01  # of the regenerations: a finite store always leaves a little


@pytree_dataclass
class Adaptive(Process):
    """What the two forms share. A replicate is long, and its state holds a store of points."""

    rate: PartialRate
    law: Distribution  # μ₀
    bound: Any
    capacity: int = static()
    tuned: bool = static(default=False, kw_only=True)  # by `estimate`

    stride = 64
    lane_axis = 0
    cap_advice = "Shorten burn_in or duration"
    tail_advice = "Lengthen burn_in and duration."

    def position(self, point: Array) -> PyTree:
        return self.rate.target.position(point)

    def breaches(self, counters: Mapping[str, float], maxima: Mapping[str, float]) -> tuple[str, ...]:
        advice = f"Lengthen burn_in or raise capacity, and check that {self.rate.suspects}."
        return (
            *breaches.truncated(counters, "truncated_rates", maxima["rate"], "rate_bound"),
            *breaches.undefined(counters),
            *breaches.unbalanced(counters, _UNBALANCED * counters["regenerations"], advice),
        )

    def _verdict(self, harvest: Harvest, *doubts: str) -> Verdict:
        sums = harvest.sums
        found = self.breaches(sums.counters, sums.maxima)
        diagnostics = {
            "rate_bound": float(self.bound),
            "largest_rate": float(sums.maxima["rate"]),
            "largest_addition_rate": float(sums.maxima["addition_rate"]),
            "additions_per_replicate": float(sums.counters["additions"] / sums.replicates),
            **{name: int(count) for name, count in sums.counters.items() if name.startswith(("trunc", "undefined"))},
        }
        guarantee: Any = "approximate" if found else "asymptotic"
        warnings = breaches.for_user((*found, *doubts), self.tuned)
        return Verdict("adaptive-restore", guarantee, warnings=warnings, diagnostics=diagnostics)


class State(NamedTuple):
    fresh: Array  # the next step regenerates first
    point: Array
    whole_time: Array  # the time is kept in two parts, since float32 cannot add a short wait to a long time
    part_time: Array
    added: Array
    store: Array
    balance: Array  # the integral of κ̃ since the burn-in


class Tick(NamedTuple):
    """Where a step ends in time, and what is due there."""

    wait: Array
    whole_time: Array
    part_time: Array
    output: Array
    level: Array  # otherwise this is uniform below K⁺ + K⁻
    watched: Array  # it is after the burn-in, and within the duration
    done: Array


@pytree_dataclass
class AdaptiveChain(Adaptive):
    addition_bound: Any
    output_rate: Any
    dominance_time: Any
    burn_in: Any
    duration: Any

    def init(self, key: Array) -> State:
        store = jnp.zeros((self.capacity, self.rate.target.dimension), float_dtype())
        return State(jnp.bool_(True), store[0], jnp.int32(0), store[0, 0], jnp.int32(0), store, store[0, 0])

    def restart(self, key: Array, state: State) -> State:
        return self.init(key)._replace(store=state.store)

    def advance(self, key: Array, state: State) -> tuple[State, Info, Event]:
        dimension, law, total = self.rate.target.dimension, self.law, self._total_rate
        noise_key, law_key, slot_key = random.split(key, 3)
        normal, clock, uniform = noise(noise_key, 2 * dimension, 1, 3 + law._uniforms)
        word = random.bits(slot_key, 1)[0]
        slot = (word % (state.added + 1).astype(np.uint32)).astype(np.int32)

        # Equation 10: regenerate from the store with probability t / (a + t).
        time = self._time(state)
        from_store = (state.added > 0) & (uniform[0] * (self.dominance_time + time) < time)
        draw = self.rate.target.layout.flatten(law._from_noise(law_key, normal[:dimension], uniform[3:]))
        start = jnp.where(state.fresh & ~from_store, draw, state.point)
        wait, whole_time, part, output, level, watched, done = self._tick(state, clock[0], uniform[1])
        point = self.rate.motion.move(random.spare(law_key), start, wait, normal[dimension:])
        at = self.rate(point)

        for_regeneration = ~output & (level < self.bound)
        ends = ~at.defined | (for_regeneration & (level < at.partial))
        adds = at.defined & ~for_regeneration & ~output & (level - self.bound < -at.partial)
        # A full store keeps an even sample of all that was ever added.
        slot = jnp.where(adds, jnp.where(state.added < self.capacity, state.added, slot), self.capacity)
        store = state.store.at[slot].set(point, mode="drop")
        held = jnp.clip(state.added, 1, self.capacity).astype(np.uint32)
        stored = store[(word % held).astype(np.int32)]

        watched &= at.defined
        balance = state.balance + jnp.where(watched, at.partial / total, 0.0)
        counters = {
            **at.counters(True),
            **breaches.balance_counters(balance, done),
            "rates": True,
            "regenerations": ends & watched,
            "additions": adds,
            "overflows": adds & (state.added >= self.capacity),
            "truncated_rates": at.defined & (at.partial > self.bound),
            "truncated_additions": at.defined & (-at.partial > self.addition_bound),
            "undefined_rates": ~at.defined,
        }
        maxima = {"rate": at.partial, "addition_rate": -at.partial, "added": state.added + adds}
        info = Info(point, (watched & output).astype(float_dtype()), done, 1, None, counters, maxima)
        event = Event(point, True, at.partial, ends, wait, begins=state.fresh, start=start)
        state = State(ends, jnp.where(ends, stored, point), whole_time, part, state.added + adds, store, balance)
        return state, info, event

    def _time(self, state: State) -> Array:
        return state.whole_time.astype(float_dtype()) + state.part_time

    def _tick(self, state: State, exponential: Array, uniform: Array) -> Tick:
        wait, level = exponential / self._total_rate, uniform * self._total_rate
        whole, part = jnp.divmod(state.part_time + wait, 1)
        whole_time = state.whole_time + whole.astype(np.int32)
        elapsed = self._elapsed(whole_time, part)
        done = (elapsed >= self.duration) & (self._elapsed(state.whole_time, state.part_time) < self.duration)
        watched = (elapsed >= 0) & (elapsed < self.duration)
        return Tick(wait, whole_time, part, level >= self.bound + self.addition_bound, level, watched, done)

    def _elapsed(self, whole_time: Array, part_time: Array) -> Array:
        """The time since the burn-in ended."""
        return (whole_time.astype(float_dtype()) - self.burn_in) + part_time

    @property
    def _total_rate(self) -> Any:
        return self.bound + self.addition_bound + self.output_rate

    @property
    def max_steps(self) -> int:
        expected = float(self._total_rate) * float(self.burn_in + self.duration)
        return min(math.ceil(expected + 10 * math.sqrt(expected)) + 100, checks.MAX_COUNT)

    @property
    def footprint(self) -> int:
        # The store is touched a row at a time, so it counts against memory and hardly against the cache.
        return max(self.rate.footprint, self.capacity * self.rate.target.dimension // 256)

    def breaches(self, counters: Mapping[str, float], maxima: Mapping[str, float]) -> tuple[str, ...]:
        additions = breaches.truncated(
            counters, "truncated_additions", maxima["addition_rate"], "addition_bound", "addition"
        )
        return (*additions, *super().breaches(counters, maxima))

    def conclude(self, harvest: Harvest) -> Verdict:
        if not harvest.sums.counters["overflows"]:
            return self._verdict(harvest)
        return self._verdict(
            harvest,
            f"The store of {self.capacity:,} points filled up, and from then on held an even sample of those added, "
            f"which adds noise and a small bias. Raise capacity above {harvest.sums.maxima['added']:,.0f}.",
        )


@pytree_dataclass
class MeshChain(AdaptiveChain):
    """Output at the multiples of Δ = 1 / Λ₀. The state counts time in units of Δ, so the mesh never drifts."""

    def _time(self, state: State) -> Array:
        return super()._time(state) / self.output_rate

    def _tick(self, state: State, exponential: Array, uniform: Array) -> Tick:
        # An exponential clock has no memory, so one that the mesh interrupts can be drawn again.
        rate = self.bound + self.addition_bound
        to_event, to_mesh = exponential * self.output_rate / rate, 1 - state.part_time
        output = to_event >= to_mesh
        wait = jnp.minimum(to_event, to_mesh) / self.output_rate
        whole_time, part = state.whole_time + output.astype(np.int32), jnp.where(output, 0, state.part_time + to_event)
        first, count = (jnp.round(time * self.output_rate).astype(np.int32) for time in (self.burn_in, self.duration))
        watched = (state.whole_time >= first) & (state.whole_time < first + count)
        return Tick(wait, whole_time, part, output, uniform * rate, watched, output & (whole_time == first + count))


def _whole_spacings(burn_in: Any, duration: Any, output_rate: Any) -> tuple[Any, Any]:
    """Round the two stretches to the mesh."""
    xp: Any = jnp if checks.is_traced((burn_in, duration, output_rate)) else np
    first, count = (xp.round(time * output_rate) for time in (burn_in, duration))
    if xp is np and count < 1:
        raise ValueError(f"a duration of {duration:g} holds no point of the mesh: lengthen it, or raise output_rate")
    return as_float(first / output_rate), as_float(count / output_rate)


def as_times(burn_in: Any, duration: Any, events_per_time: Any) -> tuple[Any, Any]:
    """Check the two stretches of a replicate, whose time and events must fit the engine's counts."""
    burn_in, duration = checks.finite("burn_in", burn_in), checks.positive("duration", duration)
    if not checks.is_traced(burn_in) and burn_in < 0:
        raise ValueError(f"burn_in must not be negative, but it is {burn_in:g}")
    events = (burn_in + duration) * (events_per_time + 1)
    if not checks.is_traced(events) and events > 0.9 * checks.MAX_COUNT:
        raise ValueError(f"a replicate would take about {events:.2g} steps: shorten burn_in or duration")
    return as_float(burn_in), as_float(duration)


def adaptive(
    logdensity: Callable[..., Any],
    initial: Distribution,
    *,
    rate_bound: float,
    addition_bound: float,
    dominance_time: float,
    burn_in: float,
    duration: float,
    output_rate: float = 1.0,
    mesh: bool = False,
    capacity: int = 65_536,
    dynamics: Dynamics | None = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Process:
    """Adaptive Restore, algorithm 2. A replicate is one whole process, so error bars need 30 or more.

    It converges slowly, and the error bars do not include what is left of the start. `adaptive_population` is
    much faster.

    Args:
        initial: μ₀, the law to regenerate from until the store takes over.
        rate_bound: K⁺, at which κ⁺ is truncated.
        addition_bound: K⁻, at which κ⁻ is truncated. It is d / 2 for a standard Gaussian in d dimensions.
        dominance_time: a, the time at which half of the regenerations come from the store.
        burn_in: b, the time before the first output.
        duration: the time for which output is then taken.
        output_rate: Λ₀, the rate of output.
        mesh: whether output is at the multiples of 1 / Λ₀, and not at Poisson times. `burn_in` and `duration` are
            then rounded to such multiples, and every process gives the same number of points.
        capacity: how many points the store holds. It gains about one in each unit of time. Once it is full it keeps
            an even sample, and the result says so.
        logdensity, dynamics, laplacian, args: as for `diffusion`.
    """
    bound, addition_bound, output_rate, dominance_time = (
        as_float(checks.positive(name, value))
        for name, value in {
            "rate_bound": rate_bound,
            "addition_bound": addition_bound,
            "output_rate": output_rate,
            "dominance_time": dominance_time,
        }.items()
    )
    times = as_times(burn_in, duration, bound + addition_bound + output_rate)
    capacity = checks.count("capacity", capacity, 1, MAX_CAPACITY)
    if not isinstance(mesh, bool):
        raise TypeError(f"mesh must be True or False, not {mesh!r}")
    kind, times = (MeshChain, _whole_spacings(*times, output_rate)) if mesh else (AdaptiveChain, times)
    rate = rate_for_law(logdensity, initial, "initial", dynamics, laplacian, args)
    return kind(rate, initial, bound, capacity, addition_bound, output_rate, dominance_time, *times)
