"""Jump Restore around a Markov kernel that keeps the target invariant.

Wang, Pollock, Roberts and Steinsaltz (2021), section 3.3.1. The kernel fires at rate 1, and a tour ends at
the regeneration rate κ = C μ / p. Each state is weighted by its expected holding time 1 / (1 + κ), which
has less variance than drawing that time. The evidence is C times the mean weight of a tour.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, as_float, pytree_dataclass, select, zeros
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.kernels import foreign, invariance
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.results.estimate import Guarantee
from jaxsamplers.results.sums import Sums
from jaxsamplers.targets import support
from jaxsamplers.targets.target import Evaluation, Target, make_target


class State(NamedTuple):
    fresh: Array  # the next step draws from the regeneration law
    chain: Any  # the kernel's state


class Move(NamedTuple):
    """One step of the local dynamics, or one regeneration."""

    chain: Any
    point: Array
    logdensity: Array  # at `point`
    arrived: Array  # false part of the way through a transition
    evaluation: Evaluation
    evaluations: Any
    counters: dict[str, Array]


@pytree_dataclass
class _Jump(Sampler):
    target: Target
    regeneration: Distribution  # over `target.layout`, in the target's coordinates
    log_constant: Any

    cap_advice = "Raise log_constant, or widen the regeneration law so that it covers the target"
    tail_advice = "Lower log_constant so that the kernel does more of the work, or widen the regeneration law."
    #: Whether the kernel is known to keep the target invariant.
    trusted: ClassVar[bool] = True

    @abc.abstractmethod
    def _move(self, key: Array, state: State) -> tuple[Move, Array]:
        """Make the move, and return with it an independent uniform."""

    def restart(self, key: Array, state: State) -> State:
        return state._replace(fresh=jnp.bool_(True))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        move, uniform = self._move(key, state)
        log_regeneration = self.regeneration.logdensity(self.target.unflatten(move.point))
        log_rate = (self.log_constant - move.logdensity) + log_regeneration
        inside = move.logdensity > -jnp.inf
        broken = move.arrived & inside & jnp.isnan(log_rate)
        holding_time = jnp.where(inside & ~broken, jax.nn.sigmoid(-log_rate), 0.0)
        done = move.arrived & (uniform >= holding_time)
        counters = {**support.counters(move.evaluation), **move.counters, "nan_rates": broken}
        info = Info(move.point, jnp.where(move.arrived, holding_time, 0.0), done, move.evaluations, counters=counters)
        if not self.trusted:
            info = info._replace(drifts=invariance.drifts(move.point, move.logdensity, state.fresh, done))
        return State(done, move.chain), info

    def position(self, point: Array) -> PyTree:
        return self.target.position(point)

    @property
    def footprint(self) -> int:
        return self.target.footprint

    def check(self, sums: Sums) -> None:
        if sums.counters["nan_rates"]:
            raise SamplingError(
                "The regeneration law's logdensity was NaN where the target has mass: "
                "make it return -inf outside its own support"
            )

    def conclude(self, harvest: Harvest) -> Verdict:
        sums = harvest.sums
        diagnostics = {"log_constant": float(self.log_constant)}
        if sums.counters.get("transitions"):
            diagnostics["acceptance_rate"] = sums.counters["accepted"] / sums.counters["transitions"]
        found = invariance.doubts(sums.counters)
        guarantee: Guarantee = "approximate" if found else "regenerative"
        return Verdict("restore", guarantee, *sums.log_evidence(self.log_constant), found, diagnostics=diagnostics)


@pytree_dataclass
class JumpRestore(_Jump):
    """Around one of our kernels: a step evaluates the regeneration draw or the proposal, never both."""

    kernel: Kernel

    def init(self, key: Array) -> State:
        return State(jnp.bool_(True), self.kernel.blank(self.target.dimension))

    def _move(self, key: Array, state: State) -> tuple[Move, Array]:
        kernel, law = self.kernel, self.regeneration
        law_key = random.spare(key)
        # A step regenerates or proposes, so the two can share their noise.
        normal, uniform = random.noise(key, self.target.dimension, 1 + max(kernel.uniforms, law._uniforms))
        draw = self.target.layout.flatten(law._from_noise(law_key, normal, uniform[1 : 1 + law._uniforms]))
        proposal, pending = kernel.propose(state.chain, normal, uniform[1:])
        point = jnp.where(state.fresh, draw, proposal)
        evaluation = self.target.evaluate(point, kernel.uses_gradient)
        moved, outcome = kernel.absorb(pending, point, evaluation, uniform[1:])
        chain = select(state.fresh, kernel.start(point, evaluation), moved)
        counters = {
            "transitions": ~state.fresh & outcome.complete,
            "accepted": ~state.fresh & outcome.accepted,
        }
        arrived = state.fresh | outcome.complete
        return Move(chain, chain.point, chain.logdensity, arrived, evaluation, 1, counters), uniform[0]


@pytree_dataclass
class ForeignJumpRestore(_Jump):
    """Around a kernel with BlackJAX's interface, which makes its own evaluations."""

    kernel: foreign.Foreign

    trusted = False

    def init(self, key: Array) -> State:
        return State(jnp.bool_(True), zeros(self.kernel.init.output))

    def _move(self, key: Array, state: State) -> tuple[Move, Array]:
        law_key, kernel_key, uniform_key = random.split(key, 3)
        started = self.kernel.init(self.regeneration.sample(law_key))
        # A lane with no state yet steps from the draw: a foreign kernel need not tolerate a blank one.
        moved, info = self.kernel.step(kernel_key, select(state.fresh, started, state.chain))
        chain = select(state.fresh, started, moved)
        point = self.target.layout.flatten(chain.position)
        evaluation = self.target.evaluate(point, gradient=False)
        evaluations = 1 + jnp.where(state.fresh, 1, foreign.cost(info))
        move = Move(chain, point, evaluation.logdensity, jnp.bool_(True), evaluation, evaluations, {})
        return move, random.uniform(uniform_key)


def jump(
    logdensity: Callable[..., Any],
    kernel: Any,
    regeneration: Distribution,
    *,
    log_constant: float,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Jump Restore. A replicate is one tour, and the result includes the evidence.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target p.
        kernel: one from `jaxsamplers.kernels`, or a BlackJAX sampler that keeps p invariant.
        regeneration: the law μ that tours start from. It also gives positions their shape.
        log_constant: log C. Every value is valid. A tour has 1 + Z / C states on average, for evidence Z,
            and the method tends to importance sampling from μ as C grows.
        args: data for `logdensity`.

    >>> import math, jaxsamplers as js
    >>> law = js.distributions.gaussian(0.0, 4.0)
    >>> sampler = jump(lambda x: -(x**2) / 2, js.kernels.rwm(2.0), law, log_constant=1.0)
    >>> result = js.run(jax.random.key(0), sampler, num_replicates=50_000)
    >>> round(math.exp(result.log_evidence), 1)
    2.5
    """
    position = foreign.example_for(kernel, regeneration, "regeneration")
    target = make_target(logdensity, position, args, discrete=True)
    log_constant = as_float(checks.finite("log_constant", log_constant))
    if isinstance(kernel, Kernel):
        kernel.check_dimension(target.dimension)
        return JumpRestore(target, regeneration, log_constant, kernel)
    kernel = invariance.check_density(foreign.as_foreign(kernel, position), target, regeneration)
    return ForeignJumpRestore(target, regeneration, log_constant, kernel)
