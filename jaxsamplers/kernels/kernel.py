"""A Markov kernel split into phases, so that its caller makes the one evaluation of each step."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import PyTree, as_float
from jaxsamplers.targets.target import Evaluation, as_position, make_target


class Outcome(NamedTuple):
    complete: Array  # a whole transition ended with this phase
    accepted: Array  # and it moved


class Kernel(abc.ABC):
    """A transition on flat points, as one or more phases of `propose`, evaluate, `absorb`.

    Every state has the fields `point` and `logdensity`, which change only when a transition completes.
    A phase takes one standard normal a coordinate and two uniforms, the same in both calls.
    """

    uniforms = 2
    scale: Any

    @property
    @abc.abstractmethod
    def uses_gradient(self) -> Any:
        """Whether evaluations must include the gradient."""

    @abc.abstractmethod
    def start(self, point: Array, evaluation: Evaluation) -> Any:
        """The state at a point that has been evaluated."""

    @abc.abstractmethod
    def propose(self, state: Any, normal: Array, uniform: Array) -> tuple[Array, Any]:
        """The point to evaluate next, and the state to pass to `absorb`."""

    @abc.abstractmethod
    def absorb(self, state: Any, point: Array, evaluation: Evaluation, uniform: Array) -> tuple[Any, Outcome]:
        """Use the evaluation of the proposed point."""

    def blank(self, dimension: int) -> Any:
        """A state of the right shapes, for a lane that has evaluated nothing yet."""
        zero = jnp.zeros(dimension, as_float(0).dtype)
        return self.start(zero, Evaluation(zero[0], zero, jnp.bool_(False), jnp.bool_(False)))

    def check_dimension(self, dimension: int) -> None:
        if self.scale is not None and self.scale.shape not in ((dimension,), (dimension, dimension)):
            raise ValueError(
                f"the kernel's scale has shape {self.scale.shape}, but positions have {dimension} coordinates"
            )

    def transition(self, key: Array, state: Any, evaluate: Callable[..., Evaluation]) -> tuple[Any, Outcome]:
        """Run the phases of one whole transition. A kernel's trajectory length bounds the loop."""

        def phase(carry: tuple[Array, Any, Outcome]) -> tuple[Array, Any, Outcome]:
            key, noise_key = random.split(carry[0])
            normal, uniform = random.noise(noise_key, state.point.size, self.uniforms)
            point, pending = self.propose(carry[1], normal, uniform)
            return key, *self.absorb(pending, point, evaluate(point, self.uses_gradient), uniform)

        first = (random.split(key)[0], state, Outcome(jnp.bool_(False), jnp.bool_(False)))
        return jax.lax.while_loop(lambda carry: ~carry[2].complete, phase, first)[1:]

    def bind(self, logdensity: Callable[..., Any], args: tuple[Any, ...] = ()) -> "Chain":
        """The kernel on a target, with BlackJAX's interface: `init(position)` and `step(key, state)`."""

        def init(position: PyTree) -> ChainState:
            position = as_position(position, "position")
            target = make_target(logdensity, position, args)
            self.check_dimension(target.dimension)
            point = jnp.asarray(target.layout.flatten(position))
            state = self.start(point, target.evaluate(point, self.uses_gradient))
            return ChainState(target.position(point), state.logdensity, state)

        def step(key: Array, state: ChainState) -> tuple[ChainState, ChainInfo]:
            target = make_target(logdensity, state.position, args)
            inner, outcome = self.transition(key, state.inner, target.evaluate)
            return ChainState(target.position(inner.point), inner.logdensity, inner), ChainInfo(outcome.accepted)

        return Chain(init, step)


class ChainState(NamedTuple):
    position: PyTree
    logdensity: Array
    inner: Any


class ChainInfo(NamedTuple):
    is_accepted: Array


class Chain(NamedTuple):
    init: Callable[[PyTree], ChainState]
    step: Callable[[Array, ChainState], tuple[ChainState, ChainInfo]]


def as_scale(scale: Any) -> Any:
    """Check a kernel's preconditioner."""
    if scale is None:
        return None
    scale = as_float(scale)
    if scale.ndim not in (1, 2) or scale.shape[0] != scale.shape[-1]:
        raise ValueError(f"scale must be a vector or a square matrix, not have shape {scale.shape}")
    if not checks.is_traced(scale):
        singular = np.any(scale == 0) if scale.ndim == 1 else np.linalg.slogdet(np.nan_to_num(scale))[0] == 0
        if singular or not np.isfinite(scale).all():
            raise ValueError("scale must be finite and invertible, or the kernel cannot move in every direction")
    return scale
