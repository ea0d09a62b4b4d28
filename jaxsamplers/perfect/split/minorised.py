"""Perfect draws from a kernel with a known minorisation Π(x, ·) >= ε ν.

Lee, Doucet and Łatuszyński (2014), algorithms 2 and 3. The state just before a regeneration is a perfect draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import PyTree, as_float, pytree_dataclass, select, zeros
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.perfect import bounds
from jaxsamplers.perfect.atoms import has_nan
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import functions, keys
from jaxsamplers.smc.functions import Bound

_ROUNDING = 1e-4  # by which a log-probability may exceed 0 before the minorisation counts as broken


class State(NamedTuple):
    fresh: Array
    current: PyTree


def start(regeneration: Distribution, key: Array, like: PyTree) -> PyTree:
    """A draw of ν, in the dtypes of the chain's states."""
    return jax.tree.map(lambda leaf, to: jnp.asarray(leaf, to.dtype), regeneration.sample(key), like)


@pytree_dataclass
class _Split(Sampler):
    move: Bound
    regeneration: Distribution
    epsilon: Any

    stride = 2
    cap_advice = "Check that the minorisation holds"

    def init(self, key: Array) -> State:
        return State(jnp.bool_(True), zeros(self.move.output))

    def _advance(self, key: Array, state: State) -> tuple[PyTree, PyTree, Array]:
        """The current state, the next one, and a uniform."""
        key, uniform = keys.fork(key, 1)
        current = select(state.fresh, start(self.regeneration, keys.beside(key), state.current), state.current)
        return current, self.move(key, current), uniform[0]

    @property
    def max_steps(self) -> int:
        return bounds.step_cap(1e-3 / self.epsilon)

    @property
    def footprint(self) -> int:
        return self.move.footprint

    def check(self, sums: Sums) -> None:
        if sums.counters["undefined"]:
            raise SamplingError(
                "A state or a log-density of the chain was NaN: mend the kernel or the regeneration law"
            )


@pytree_dataclass
class SplitImputation(_Split):
    log_transition: Bound

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        current, following, uniform = self._advance(key, state)
        log_ratio = self.regeneration.logdensity(following) - self.log_transition(current, following)
        log_chance = jnp.log(self.epsilon) + log_ratio
        done = jnp.log(uniform) < log_chance
        counters = {"undefined": jnp.isnan(log_chance) | has_nan(following), "broken": log_chance > _ROUNDING}
        info = Info(current, done, done, counters=counters, maxima={"log_ratio": log_ratio})
        return State(jnp.bool_(False), following), info

    def conclude(self, harvest: Harvest) -> Verdict:
        sums = harvest.sums
        if not sums.counters["broken"]:
            return Verdict("split-imputation", "exact")
        warning = Doubt(
            "broken-assumption",
            f"The minorisation failed in {sums.counters['broken']:,.0f} of {sums.evaluations:,} transitions, so the "
            f"draws are not exact. Lower epsilon to {float(jnp.exp(-sums.maxima['log_ratio'])):.3g} or less.",
        )
        return Verdict("split-imputation", "approximate", warnings=(warning,))


@pytree_dataclass
class SplitMultigamma(_Split):
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        current, following, uniform = self._advance(key, state)
        done = uniform < self.epsilon
        info = Info(current, done, done, ~done, counters={"undefined": has_nan(current)})
        return State(jnp.bool_(False), following), info

    def conclude(self, harvest: Harvest) -> Verdict:
        return Verdict("split-multigamma", "exact")


def split_imputation(
    transition: Callable[..., PyTree],
    log_transition: Callable[..., Any],
    regeneration: Distribution,
    *,
    epsilon: float,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Perfect draws by imputing each regeneration from densities (algorithm 2). A replicate is a draw.

    Args:
        transition: `transition(key, x, *args)` draws from Π(x, ·).
        log_transition: `log_transition(x, y, *args)`, its normalised log-density against the same measure as ν's.
            Return +inf at a point mass that ν lacks, such as a rejected proposal.
        regeneration: the law ν.
        epsilon: ε. A draw takes 1 / ε transitions on average.
        args: data for both functions.
    """
    move = functions.mover("transition", transition, state=example(regeneration, "regeneration"), args=args)
    density = functions.bind("log_transition", log_transition, move.output, move.output, args=args)
    epsilon = as_float(bounds.fraction("epsilon", epsilon))
    return SplitImputation(move, regeneration, epsilon, functions.scalar("log_transition", density))


def split_multigamma(
    residual: Callable[..., PyTree], regeneration: Distribution, *, epsilon: float, args: tuple[Any, ...] = ()
) -> Sampler:
    """Perfect draws from the kernel ε ν + (1 - ε) R, by the multigamma coupler (algorithm 3).

    `residual(key, x, *args)` draws from R(x, ·), and `regeneration` is ν. A replicate is a draw.
    """
    move = functions.mover("residual", residual, state=example(regeneration, "regeneration"), args=args)
    return SplitMultigamma(move, regeneration, as_float(bounds.fraction("epsilon", epsilon)))
