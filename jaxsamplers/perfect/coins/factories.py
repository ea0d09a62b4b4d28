"""Bernoulli factories as samplers: a step is one flip of the user's coin, and a replicate is one flip of the new one.

Lee, Doucet and Łatuszyński (2014), section 3.3.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import as_float, pytree_dataclass, select
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.perfect import bounds
from jaxsamplers.perfect.coins import walk
from jaxsamplers.perfect.coins.walk import Walk
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import functions, keys
from jaxsamplers.smc.functions import Bound

_CERTAIN = 5.0  # standard errors by which the flips must contradict an assumption


def overshoots(heads: float, flips: float, most: float) -> bool:
    """Whether so many heads rule out a chance of at most `most`."""
    return heads - most * flips > _CERTAIN * math.sqrt(flips * most * (1 - most)) + 2


class State(NamedTuple):
    walk: Walk
    won: Array  # the ε-coin came up before any flip


@pytree_dataclass
class Factory(Sampler):
    """A walk on a coin or its opposite. With `epsilon` > 0, walks race an ε-coin until one of them decides."""

    coin: Bound
    fresh: Walk
    opposite: Any
    epsilon: Any
    most: Any  # the bound on the chance of the side that the walk counts as heads

    stride = 4
    cap_advice = "Leave more room between the coin's chance and its stated bound"

    def init(self, key: Array) -> State:
        return State(Walk(*map(jnp.asarray, self.fresh)), random.uniform(key) < self.epsilon)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        coin_key, uniform = keys.fork(key, 3)
        side = self.coin(coin_key)
        heads, flipped = (side == 1) != self.opposite, ~state.won
        walked, ended, value = walk.flip(state.walk, heads, uniform)
        # Algorithm 6: tails ends the race with 0, and heads gives the ε-coin another turn.
        again = value & (uniform[2] >= self.epsilon) & (self.epsilon > 0)
        done = state.won | (ended & ~again)
        counters = {"heads": flipped & heads, "not_coins": (side != 0) & (side != 1)}
        info = Info(state.won | value, done, done, flipped, counters=counters)
        return State(select(ended, self.fresh, walked), state.won), info

    @property
    def max_steps(self) -> int:
        return bounds.step_cap(self.fresh.limit)

    @property
    def footprint(self) -> int:
        return self.coin.footprint

    def check(self, sums: Sums) -> None:
        if sums.counters["not_coins"]:
            raise SamplingError("coin returned a value other than 0 or 1: return a flip, and not its probability")

    def conclude(self, harvest: Harvest) -> Verdict:
        sums, most = harvest.sums, float(self.most)
        method = "ratio-coin" if self.epsilon else "residual-coin" if self.opposite else "linear-factory"
        diagnostics = {"mean_flips": sums.evaluations / sums.replicates}
        if not overshoots(sums.counters["heads"], sums.evaluations, most):
            return Verdict(method, "exact", diagnostics=diagnostics)
        seen = sums.counters["heads"] / sums.evaluations
        fault = (
            f"{1 - seen:.3g}, below beta = {1 - most:.3g}, so the output is biased. Lower beta."
            if self.opposite
            else f"{seen:.3g}, above (1 - slack) / factor = {most:.3g}, so the output is biased. Lower slack or factor."
        )
        warning = Doubt("broken-assumption", f"The coin came up heads at a rate of {fault}")
        return Verdict(method, "approximate", warnings=(warning,), diagnostics=diagnostics)


def _factory(
    coin: Callable[..., Any], args: Any, fresh: Walk, *, opposite: bool, most: Any, epsilon: Any = 0
) -> Factory:
    bound = functions.scalar("coin", functions.simulator("coin", coin, args=args), indicator=True)
    return Factory(bound, fresh, jnp.bool_(opposite), as_float(epsilon), as_float(most))


def linear_factory(coin: Callable[..., Any], *, factor: float, slack: float, args: tuple[Any, ...] = ()) -> Sampler:
    """Flips of a Cp-coin from flips of a p-coin, by Huber's (2014) algorithm.

    Args:
        coin: `coin(key, *args)`, true with an unknown probability p.
        factor: C > 1.
        slack: a number in (0, 1) for which Cp <= 1 - slack. A flip costs at most 9.5 C / slack on average.
        args: data for `coin`.
    """
    factor, slack = checks.finite("factor", factor), bounds.fraction("slack", slack)
    if not checks.is_traced(factor) and factor <= 1:
        raise ValueError(f"factor must be more than 1, not {factor:g}: a smaller one needs only a second coin")
    return _factory(coin, args, walk.start(factor - 1, slack), opposite=False, most=(1 - slack) / factor)


def residual_coin(
    coin: Callable[..., Any], *, beta: float, epsilon: float | None = None, args: tuple[Any, ...] = ()
) -> Sampler:
    """Flips of a (1 - p) / (1 - ε)-coin from `coin(key, *args)`, a p-coin with p >= β > ε (problem 2).

    With β <= 1/2 and the default ε = β / 2, a flip costs at most 11 on average (proposition 4).
    """
    beta, epsilon = bounds.beta_and_epsilon(beta, epsilon)
    return _factory(coin, args, walk.residual(beta, epsilon), opposite=True, most=1 - beta)


def ratio_coin(
    coin: Callable[..., Any], *, beta: float, epsilon: float | None = None, args: tuple[Any, ...] = ()
) -> Sampler:
    """Flips of an ε / p-coin from `coin(key, *args)`, a p-coin with p >= β > ε (algorithm 6).

    A flip costs (1 - ε) / p flips of `residual_coin` on average (proposition 2). By default ε = β / 2.
    """
    beta, epsilon = bounds.beta_and_epsilon(beta, epsilon)
    return _factory(coin, args, walk.residual(beta, epsilon), opposite=True, most=1 - beta, epsilon=epsilon)
