"""Unbiased estimates without uniform ergodicity: Lee, Doucet and Łatuszyński (2014), algorithm 10.

For a kernel s(x) ν + (1 - s(x)) R, the mean of f is Σ γ_k(f) / E τ, where γ_k is the Feynman-Kac measure of ν, R
and the potential 1 - s. A particle filter estimates one random term, and the event M = 1 has chance 1 / E τ.

The estimator is applied to f - f(x₀), for an independent draw x₀ of ν, and f(x₀) is added back. That keeps it
unbiased, makes the weights of a replicate sum to 1, and frees its variance from the level of f.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, float_dtype, pytree_dataclass, select, static
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.perfect.split.minorised import start
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import functions, keys, resampling
from jaxsamplers.smc.functions import Bound
from jaxsamplers.smc.model import particle_count
from jaxsamplers.smc.sweep import append


class State(NamedTuple):
    remaining: Array  # steps of the filter, and 0 before the first
    weight: Array  # 1{M = 1} / g(K), times the filter's evidence so far
    particles: PyTree


@pytree_dataclass
class Series(Sampler):
    residual: Bound
    regeneration: Distribution
    chance: Bound
    draw_age: Bound
    term_law: Distribution
    size: int = static()

    lane_axis = 0
    cap_advice = "Give term_law a lighter tail"
    tail_advice = "Give term_law a heavier tail, or use more particles."

    def init(self, key: Array) -> State:
        particles = jax.tree.map(lambda leaf: jnp.zeros((self.size, *leaf.shape), leaf.dtype), self.residual.output)
        return State(jnp.int32(0), jnp.zeros((), float_dtype()), particles)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        age_key, term_key, start_key, parent_key, move_key = random.split(key, 5)
        age, term = self.draw_age(age_key), self.term_law.sample(term_key)
        starts = jax.vmap(lambda key: start(self.regeneration, key, self.residual.output))(
            keys.spread(start_key, self.size + 1)
        )
        first_weight = jnp.where(age == 1, jnp.exp(-self.term_law.logdensity(term)), 0.0).astype(float_dtype())
        first = State(term.astype(np.int32), first_weight, jax.tree.map(lambda leaf: leaf[1:], starts))
        remaining, weight, particles = select(state.remaining == 0, first, state)
        done = (remaining <= 1) | (weight == 0)

        chances = jax.vmap(self.chance)(particles)
        survival, log_increment = resampling.normalise(jnp.log1p(-chances))
        parents = resampling.draw(parent_key, survival, self.size)
        chosen = jax.tree.map(lambda leaf: resampling.take(leaf, parents), particles)
        moved = jax.vmap(self.residual)(keys.spread(move_key, self.size), chosen)

        points = append(particles, jax.tree.map(lambda leaf: leaf[0], starts))
        weights = jnp.where(done, append(jnp.full(self.size, weight / self.size), 1 - weight), 0.0)
        counters = {
            "bad_lengths": ~((age >= 1) & (age == jnp.round(age)) & (term >= 1) & jnp.isfinite(first_weight)),
            "bad_chances": (weight > 0) & ~jnp.all((chances >= 0) & (chances <= 1)),
        }
        draw = (jax.tree.map(lambda leaf: leaf[0], particles), jnp.where(done, weight, 0.0))
        info = Info(points, weights, done, jnp.where(done, 0, self.size), draw, counters)
        return State(remaining - 1, weight * jnp.exp(log_increment), moved), info

    @property
    def footprint(self) -> int:
        return self.size * self.residual.footprint

    def check(self, sums: Sums) -> None:
        if sums.counters["bad_lengths"]:
            raise SamplingError("draw_age and term_law must give whole numbers from 1 up, of positive probability")
        if sums.counters["bad_chances"]:
            raise SamplingError("regeneration_probability was NaN or outside [0, 1]: it must be s(x), and not its log")

    def conclude(self, harvest: Harvest) -> Verdict:
        return Verdict("series-estimator", "unbiased")


def series_estimator(
    residual: Callable[..., PyTree],
    regeneration: Distribution,
    regeneration_probability: Callable[..., Any],
    *,
    draw_age: Callable[..., Any],
    term_law: Distribution,
    num_particles: int,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Unbiased estimates under the invariant law of s(x) ν + (1 - s(x)) R(x, ·). A replicate is one estimate.

    Args:
        residual: `residual(key, x, *args)` draws from R(x, ·).
        regeneration: the law ν.
        regeneration_probability: `regeneration_probability(x, *args)`, which is s(x).
        draw_age: `draw_age(key, *args)` draws n >= 1 with chance P(τ >= n) / E τ, for a tour length τ (equation 8).
        term_law: g, a law on the integers from 1 up, from `distributions.custom`. It must reach every length that
            a tour can have, and should have a heavier tail than the age's.
        num_particles: in the filter.
        args: data for the three functions.
    """
    move = functions.mover("residual", residual, state=example(regeneration, "regeneration"), args=args)
    name = "regeneration_probability"
    chance = functions.scalar(name, functions.bind(name, regeneration_probability, move.output, args=args))
    age = functions.scalar("draw_age", functions.simulator("draw_age", draw_age, args=args))
    term = example(term_law, "term_law")
    if getattr(term, "shape", None) != () or not jnp.issubdtype(term.dtype, jnp.integer):
        raise TypeError("term_law must draw one integer: build it with distributions.custom")
    return Series(move, regeneration, chance, age, term_law, particle_count(num_particles))
