"""Adaptive Restore as a population: many processes share one store, which forgets its oldest points.

One clock of rate K serves for regeneration, addition and output. An event multiplies a member's worth by
φ = 1 - κ̃ / K: the member regenerates with probability 1 - φ where φ < 1, and adds itself to the store with
probability φ - 1 where φ > 1. The target is a fixed point of that for any K, even one chosen afresh before each
move. So a rate beyond ±K need not be truncated: what a probability cannot carry goes into a signed weight.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import as_float, float_dtype, pytree_dataclass, select, static
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.sampler import Harvest, Info, Verdict
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.restore import breaches
from jaxsamplers.restore.diffusions.adaptive_chain import MAX_CAPACITY, Adaptive, as_times
from jaxsamplers.restore.diffusions.motions import Dynamics
from jaxsamplers.restore.diffusions.noise import noise
from jaxsamplers.restore.diffusions.rates import PartialRate, Rate, rate_for_law
from jaxsamplers.restore.recordable import Event, Process
from jaxsamplers.results.sums import Sums

_HEADROOM = 3.0  # without truncation, a member's clock is faster by this many times its last κ⁺
_HEAVIEST = 1e4  # a member that would weigh more is truncated after all
_TURNOVERS = 3  # a burn-in that renews the store less often than this is warned of
_SEEDING_STEPS = 10_000  # for each row of the store that a member has to fill


class Seeding(NamedTuple):
    """Fill the store from the minimal law, by rejection from μ₀, so that there is little to burn in."""

    log_envelope: Any  # log M, with p ≤ M μ₀ and κ⁻ p ≤ M' μ₀ nearly everywhere: any excess becomes a weight
    log_addition_envelope: Any  # log M'


class State(NamedTuple):
    points: Array  # the members, in columns
    weights: Array
    clocks: Array  # each one's rate of events
    fresh: Array  # it has just regenerated
    filled: Array  # rows of the store
    head: Array  # the row to write next
    age: Array  # steps since the store was filled
    store: Array  # each row is a point, and then its weight
    balance: Array  # the members' integral of κ̃ since the burn-in


class Fate(NamedTuple):
    """What a step does to each member."""

    points: Array
    weights: Array
    ends: Array
    addition: Array  # the probability of adding the point to the store: any excess over 1 becomes a weight
    added_weights: Array


@pytree_dataclass
class Population(Adaptive):
    burn_in_steps: Any
    total_steps: Any
    size: int = static()
    truncate: bool = static()
    seeding: Seeding | None = None

    def init(self, key: Array) -> State:
        dimension, real, zero = self.rate.target.dimension, float_dtype(), jnp.int32(0)
        store = jnp.zeros((self.capacity, dimension + 1), real)
        points, weights = jnp.zeros((dimension, self.size), real), jnp.zeros(self.size, real)
        return State(points, weights, weights + self.bound, weights == 0, zero, zero, zero, store, store[0, 0])

    def restart(self, key: Array, state: State) -> State:
        return self.init(key)._replace(store=state.store)

    def _visit(
        self, filling: Array, key: Array, point: Array, wait: Array, normal: Array, uniform: Array
    ) -> tuple[Array, Rate, Array]:
        """Move one member, or draw it from μ₀ while the store fills. Also return log(p / μ₀), for seeding."""
        layout = self.rate.target.layout
        draw = layout.flatten(self.law._from_noise(key, normal, uniform))
        point = jnp.where(filling, draw, self.rate.motion.move(random.spare(key), point, wait, normal))
        at = self.rate(point)
        log_law = 0.0 if self.seeding is None else self.law.logdensity(layout.unflatten(point))
        return point, at, at.logdensity - log_law

    def _seeded(self, state: State, points: Array, at: Rate, log_ratio: Array, coins: Array) -> Fate:
        """A step of filling the store. A member that never takes a draw has no weight, and regenerates."""
        acceptance = addition = at.defined.astype(points.dtype)
        if self.seeding is not None:
            acceptance = jnp.where(at.defined, jnp.exp(log_ratio - self.seeding.log_envelope), 0.0)
            addition = jnp.where(at.defined, -at.partial * jnp.exp(log_ratio - self.seeding.log_addition_envelope), 0.0)
        taken = coins < acceptance
        weights = jnp.where(taken, jnp.maximum(acceptance, 1), state.weights)
        return Fate(jnp.where(taken, points, state.points), weights, weights == 0, addition, jnp.ones_like(weights))

    def _thinned(self, state: State, points: Array, at: Rate, coins: Array) -> tuple[Fate, Array]:
        """An event of the running process, and where its rate was truncated."""
        excess = jnp.where(at.defined, at.partial / state.clocks, 1.0)
        truncated = abs(excess) > 1 if self.truncate else abs(state.weights * excess) > _HEAVIEST
        factor = 1 - jnp.where(truncated, jnp.clip(excess, -1, 1), excess)
        weights = state.weights * jnp.where(factor < 0, jnp.minimum(factor, -1), 1.0)
        return Fate(points, weights, coins >= abs(factor), factor - 1, state.weights), truncated

    def advance(self, key: Array, state: State) -> tuple[State, Info, Event]:
        dimension, size, capacity = self.rate.target.dimension, self.size, self.capacity
        law_key = random.spare(key)
        normal, waits, uniform = noise(key, dimension * size, size, (2 + self.law._uniforms) * size)
        normal, waits, uniform = normal.reshape(-1, size), waits / state.clocks, uniform.reshape(-1, size)
        filling = jnp.broadcast_to(state.filled < capacity, size)
        points, at, log_ratio = map_lanes(
            self._visit, filling, random.split(law_key, size), state.points, waits, normal, uniform[2:]
        )
        # Without the barriers XLA computes each of these again for every consumer.
        points, at, log_ratio, uniform = lax.optimization_barrier((points, at, log_ratio, uniform[:2]))
        thinned, truncated = self._thinned(state, points, at, uniform[0])
        seeded = self._seeded(state, points, at, log_ratio, uniform[0])
        fate = lax.optimization_barrier(select(filling[0], seeded, thinned))

        # A running member either adds or regenerates, so one uniform decides the first and picks a row for the second.
        adds = uniform[1] < fate.addition
        rank = jnp.cumsum(adds, dtype=np.int32)
        rows = jnp.concatenate([points, (fate.added_weights * jnp.maximum(fate.addition, 1))[None]]).T
        store = state.store.at[jnp.where(adds, (state.head + rank - 1) % capacity, capacity)].set(rows, mode="drop")
        filled = jnp.minimum(state.filled + rank[-1], capacity)
        picks = jnp.minimum((uniform[1] * capacity).astype(np.int32), capacity - 1)
        picked = lax.optimization_barrier(store.at[picks].get(mode="promise_in_bounds", wrap_negative_indices=False).T)
        ends = fate.ends & (filled == capacity)

        age = state.age + ~filling[0]
        watched, done = age > self.burn_in_steps, age == self.total_steps
        weights = lax.optimization_barrier(jnp.where(watched & at.defined, state.weights / state.clocks, 0.0))
        partial = jnp.where(at.defined & ~filling, at.partial, 0.0)
        balance = state.balance + jnp.where(weights != 0, weights * partial, 0.0).sum()
        flags = {
            "rates": ~filling,
            "regenerations": watched & ends,
            "additions": adds & ~filling,
            "burnt": adds & ~filling & ~watched,
            "truncated_rates": truncated & ~filling,
            "undefined_rates": ~at.defined & ~filling,
        }
        counters = {
            **{name: flag.sum(dtype=float_dtype()) for name, flag in flags.items()},
            **at.counters(True),
            **breaches.balance_counters(balance, done),
            "mass": abs(weights).sum(),
        }
        maxima = {"rate": abs(partial).max(), "addition_rate": -partial.min()}
        chosen = age % size
        info = Info(points.T, weights, done, size, (points[:, chosen], weights[chosen]), counters, maxima)
        running = ~filling[0]
        wait = jnp.where(running, waits[0], 0.0)
        event = Event(points[:, 0], running, partial[0], running & ends[0], wait, 0.0, running & state.fresh[0])
        headroom = 0.0 if self.truncate else _HEADROOM * jnp.where(ends, 0.0, jnp.maximum(partial, 0))
        return (
            State(
                jnp.where(ends, picked[:-1], fate.points),
                jnp.where(ends, picked[-1], fate.weights),
                jnp.broadcast_to(self.bound + headroom, size),
                ends | filling,
                filled,
                (state.head + rank[-1]) % capacity,
                age,
                store,
                balance,
            ),
            info,
            event._replace(start=state.points[:, 0]),
        )

    @property
    def max_steps(self) -> int:
        filling = _SEEDING_STEPS * math.ceil(self.capacity / self.size)
        return min(int(self.total_steps) + filling, checks.MAX_COUNT)

    @property
    def footprint(self) -> int:
        return max(self.rate.footprint * self.size, self.capacity * self.rate.target.dimension // 256)

    def check(self, sums: Sums) -> None:
        if not sums.counters["rates"] and sums.capped:
            raise SamplingError(
                "The store could not be filled: hardly any draw from the initial law has positive density. "
                "Put the initial law where the target has mass."
            )

    def conclude(self, harvest: Harvest) -> Verdict:
        sums, doubts = harvest.sums, []
        if sums.weight < 0.5 * sums.counters["mass"]:
            doubts.append(
                Doubt(
                    "heavy-tail",
                    f"Weights of both signs have cancelled {1 - sums.weight / sums.counters['mass']:.0%} of the "
                    "populations, so the error bars cannot be trusted. Raise rate_bound, or shorten the run.",
                )
            )
        turnovers = sums.counters["burnt"] / (sums.replicates * self.capacity)
        if self.seeding is None and turnovers < _TURNOVERS:
            doubts.append(
                Doubt(
                    "burn-in",
                    f"The store was renewed only {turnovers:.2g} times during the burn-in, so the answer may still "
                    "lean towards the initial law. Lengthen burn_in, or lower capacity.",
                )
            )
        return self._verdict(harvest, *doubts)


def make_population(
    rate: PartialRate, law: Distribution, bound: Any, burn_in: Any, duration: Any, **options: Any
) -> Population:
    """Turn times into counts of events."""
    xp: Any = jnp if checks.is_traced((bound, burn_in, duration)) else np
    first, second = (xp.ceil(bound * time).astype(np.int32) for time in (burn_in, duration))
    return Population(rate, law, as_float(bound), burn_in_steps=first, total_steps=first + second, **options)


def adaptive_population(
    logdensity: Callable[..., Any],
    initial: Distribution,
    *,
    rate_bound: float,
    burn_in: float,
    duration: float,
    num_chains: int = 128,
    capacity: int = 4096,
    truncate: bool = True,
    dynamics: Dynamics | None = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Process:
    """Adaptive Restore in bounded memory. A replicate is one whole population, so error bars need 30 or more.

    The error bars include neither what is left of the start, nor a bias of order 1 / capacity.

    Args:
        initial: μ₀, the law that the members and the first store are drawn from.
        rate_bound: K, the rate of each member's events, which should bound both κ⁺ and κ⁻.
        burn_in: the time before the first output. The store is renewed in about capacity / num_chains, and it
            takes several renewals to forget μ₀.
        duration: the time for which output is then taken. Each time is run as K times as many events.
        num_chains: how many members share the store.
        capacity: how many points the store holds, at least `num_chains`.
        truncate: whether a rate beyond K is truncated. If not, it is made up for by a signed weight, and a member's
            clock speeds up where κ⁺ is large. K then need bound only about 99.5% of the rates.
        logdensity, dynamics, laplacian, args: as for `diffusion`.
    """
    bound = as_float(checks.positive("rate_bound", rate_bound))
    times = as_times(burn_in, duration, bound)
    size = checks.count("num_chains", num_chains, 1, MAX_CAPACITY)
    capacity = checks.count("capacity", capacity, size, MAX_CAPACITY)
    if not isinstance(truncate, bool):
        raise TypeError(f"truncate must be True or False, not {truncate!r}")
    rate = rate_for_law(logdensity, initial, "initial", dynamics, laplacian, args)
    return make_population(rate, initial, bound, *times, capacity=capacity, size=size, truncate=truncate)
