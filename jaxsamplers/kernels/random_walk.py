"""Random-walk Metropolis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, linear
from jaxsamplers.base.trees import as_float, pytree_dataclass, select
from jaxsamplers.kernels.kernel import Kernel, Outcome, as_scale
from jaxsamplers.targets.target import Evaluation


class State(NamedTuple):
    point: Array
    logdensity: Array


@pytree_dataclass
class RandomWalk(Kernel):
    step_size: Any
    scale: Any = None

    @property
    def uses_gradient(self) -> bool:
        return False

    def start(self, point: Array, evaluation: Evaluation) -> State:
        return State(point, evaluation.logdensity)

    def propose(self, state: State, normal: Array, uniform: Array) -> tuple[Array, State]:
        return state.point + self.step_size * linear.apply(self.scale, normal), state

    def absorb(self, state: State, point: Array, evaluation: Evaluation, uniform: Array) -> tuple[State, Outcome]:
        accepted = jnp.log(uniform[0]) < evaluation.logdensity - state.logdensity
        return select(accepted, self.start(point, evaluation), state), Outcome(jnp.bool_(True), accepted)


def rwm(step_size: float, *, scale: Any = None) -> RandomWalk:
    """Random-walk Metropolis, proposing x + ε S z for a standard normal z.

    Args:
        step_size: ε.
        scale: S, a vector of standard deviations or a square root of a covariance S Sᵀ, over the flattened
            position. By default, the identity.
    """
    return RandomWalk(as_float(checks.positive("step_size", step_size)), as_scale(scale))
