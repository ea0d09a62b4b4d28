"""A non-negative unbiased estimator from signed draws: Lee, Doucet and Łatuszyński (2014), appendix C.

The mean of φ is E|φ| × (1 - 2q), where q is the chance that a draw, kept in proportion to |φ|, is negative.
One draw estimates the first factor, and a linear factory flips the second.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import as_float, float_dtype, pytree_dataclass, select
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.perfect import bounds
from jaxsamplers.perfect.coins import walk
from jaxsamplers.perfect.coins.factories import overshoots
from jaxsamplers.perfect.coins.walk import Walk
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import functions, keys
from jaxsamplers.smc.functions import Bound


class State(NamedTuple):
    size: Array  # |φ| at the first draw, and -1 before it
    walk: Walk


@pytree_dataclass
class Nonnegative(Sampler):
    draw: Bound
    floor: Any
    reach: Any  # the bound on |φ|, where φ is a draw less the floor
    slack: Any

    stride = 4
    cap_advice = "Give a tighter low and high, or a larger least_mean"

    def init(self, key: Array) -> State:
        return State(jnp.asarray(-1, float_dtype()), walk.start(1.0, self.slack))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        draw_key, uniform = keys.fork(key, 3)
        value = self.draw(draw_key) - self.floor
        first = state.size < 0
        size = jnp.where(first, abs(value), state.size)
        kept = ~first & (uniform[2] * self.reach < abs(value))
        walked, ended, cancelled = walk.flip(state.walk, value < 0, uniform)
        done = (size == 0) | (kept & ended)
        counters = {
            "flips": kept,
            "heads": kept & (value < 0),
            "outside": abs(value) > self.reach * (1 + 1e-6),
            "undefined": ~jnp.isfinite(value),
        }
        info = Info(self.floor + jnp.where(cancelled, 0.0, size), done, done, counters=counters)
        return State(size, select(kept, walked, state.walk)), info

    @property
    def max_steps(self) -> int:
        return bounds.step_cap(1 / self.slack)

    @property
    def footprint(self) -> int:
        return self.draw.footprint

    def check(self, sums: Sums) -> None:
        if sums.counters["undefined"]:
            raise SamplingError("draw returned NaN or an infinity: it must stay between low and high")

    def conclude(self, harvest: Harvest) -> Verdict:
        counters, warnings = harvest.sums.counters, []
        if counters["outside"]:
            warnings.append(
                Doubt(
                    "broken-assumption",
                    f"{counters['outside']:,.0f} draws fell outside [low, high], so the estimates are biased. "
                    "Widen that range.",
                )
            )
        if overshoots(counters["heads"], counters["flips"], (1 - float(self.slack)) / 2):
            warnings.append(
                Doubt(
                    "broken-assumption",
                    "The draws' mean is below least_mean, so the estimates are biased. Lower least_mean.",
                )
            )
        return Verdict("nonnegative-estimator", "approximate" if warnings else "unbiased", warnings=tuple(warnings))


def nonnegative_estimator(
    draw: Callable[..., Any],
    *,
    low: float,
    high: float,
    least_mean: float,
    floor: float = 0.0,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Unbiased estimates of the mean of `draw` that never fall below `floor` (algorithm 11 and corollary 4).

    The result's `draws` are the estimates. None exceeds floor + max(floor - low, high - floor).

    Args:
        draw: `draw(key, *args)`, a real number φ.
        low, high: bounds on φ.
        least_mean: δ, a lower bound on the mean of φ. It must be above `floor`.
        floor: b, the least value of an estimate.
        args: data for `draw`.
    """
    names = ("low", "high", "least_mean", "floor")
    low, high, least_mean, floor = map(checks.finite, names, (low, high, least_mean, floor))
    if not checks.is_traced((low, high, least_mean, floor)) and not (floor < least_mean <= high and low < high):
        raise ValueError(
            f"floor < least_mean <= high and low < high must hold, but floor = {floor:g}, "
            f"least_mean = {least_mean:g}, low = {low:g} and high = {high:g}"
        )
    reach = jnp.maximum(as_float(floor - low), as_float(high - floor))
    bound = functions.scalar("draw", functions.simulator("draw", draw, args=args), indicator=True)
    return Nonnegative(bound, as_float(floor), reach, as_float(least_mean - floor) / reach)
