"""Perfect draws without uniform ergodicity: Lee, Doucet and Łatuszyński (2014), algorithm 1.

For a kernel s(x) ν + (1 - s(x)) R, the invariant law is a mixture over the age n of η_n, the law of a tour's n-th
state given that it has one (equations 6 to 8). A replicate draws its age once, and then runs tours until one is
that long. To draw the age again after a short tour would favour the young states.

An age n has chance P(τ >= n) / E τ and takes 1 / P(τ >= n) tours. So the mean cost is infinite unless τ is bounded.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy.special import bdtr

from jaxsamplers.base import random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import PyTree, float_dtype, pytree_dataclass, select, zeros
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.perfect.atoms import has_nan
from jaxsamplers.perfect.split.minorised import start
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import functions
from jaxsamplers.smc.functions import Bound

_FALSE_ALARMS = 1e-6  # of the test of the ages
_MOST_STEPS = 10**8  # a draw needs more than t steps with a chance of order 1 / t


class State(NamedTuple):
    age: Array  # N
    length: Array  # the states of this tour so far
    current: PyTree


@pytree_dataclass
class SplitMixture(Sampler):
    residual: Bound
    regeneration: Distribution
    chance: Bound
    draw_age: Bound

    stride = 2
    cap_advice = (
        "Check that a tour can reach every age that draw_age gives. If so, the draw is one of algorithm 1's rare long "
        "ones, and to try another key would bias the answer: perfect.series_estimator gives means at a finite cost"
    )

    def init(self, key: Array) -> State:
        return State(jnp.asarray(self.draw_age(key), float_dtype()), jnp.int32(0), zeros(self.residual.output))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        start_key, move_key, coin_key = random.split(key, 3)
        first = start(self.regeneration, start_key, state.current)
        current, length = select(state.length == 0, first, self.residual(move_key, state.current)), state.length + 1
        chance = self.chance(current)
        regenerates = random.uniform(coin_key) < chance
        faults = {
            "bad_ages": ~((state.age >= 1) & (state.age == jnp.round(state.age)) & jnp.isfinite(state.age)),
            "bad_chances": ~((chance >= 0) & (chance <= 1)),
            "nan_states": has_nan(current),
        }
        done = length >= state.age
        # By Kac's theorem a draw is the last state of its tour as often as the first: both have chance 1 / E τ.
        ends = {"first_only": done & (length == 1) & ~regenerates, "last_only": done & (length > 1) & regenerates}
        info = Info(current, done, done, counters={**faults, **ends, "tours": state.length == 0})
        return State(state.age, jnp.where(regenerates, 0, length), current), info

    @property
    def max_steps(self) -> int:
        return _MOST_STEPS

    @property
    def footprint(self) -> int:
        return self.residual.footprint

    def check(self, sums: Sums) -> None:
        if sums.counters["bad_ages"]:
            raise SamplingError("draw_age must give whole numbers from 1 up")
        if sums.counters["nan_states"]:
            raise SamplingError("A state of the chain was NaN: mend residual or the regeneration law")
        if sums.counters["bad_chances"]:
            raise SamplingError("regeneration_probability was NaN or outside [0, 1]: it must be s(x), and not its log")

    def conclude(self, harvest: Harvest) -> Verdict:
        sums = harvest.sums
        first, last = round(sums.counters["first_only"]), round(sums.counters["last_only"])
        diagnostics = {"tours_per_draw": sums.counters["tours"] / sums.replicates}
        if 2 * bdtr(min(first, last), first + last, 0.5) > _FALSE_ALARMS:
            return Verdict("split-mixture", "exact", diagnostics=diagnostics)
        warning = Doubt(
            "broken-assumption",
            f"draw_age does not fit this kernel, so the draws are not exact: {first:,} of them began a longer tour and "
            f"{last:,} ended one, where the two should agree. An age n must have chance P(tau >= n) / E tau, which is "
            "not the law of a tour's length tau.",
        )
        return Verdict("split-mixture", "approximate", warnings=(warning,), diagnostics=diagnostics)


def split_mixture(
    residual: Callable[..., PyTree],
    regeneration: Distribution,
    regeneration_probability: Callable[..., Any],
    *,
    draw_age: Callable[..., Any],
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Perfect draws from the invariant law of s(x) ν + (1 - s(x)) R(x, ·), by algorithm 1. A replicate is a draw.

    s needs no lower bound. Every draw ends, but the mean cost is infinite unless the length of a tour is bounded.

    Args:
        residual: `residual(key, x, *args)` draws from R(x, ·).
        regeneration: the law ν.
        regeneration_probability: `regeneration_probability(x, *args)`, which is s(x).
        draw_age: `draw_age(key, *args)` draws n >= 1 with chance P(τ >= n) / E τ, for a tour length τ (equation 8).
        args: data for the three functions.
    """
    move = functions.mover("residual", residual, state=example(regeneration, "regeneration"), args=args)
    name = "regeneration_probability"
    chance = functions.scalar(name, functions.bind(name, regeneration_probability, move.output, args=args))
    age = functions.scalar("draw_age", functions.simulator("draw_age", draw_age, args=args))
    return SplitMixture(move, regeneration, chance, age)
