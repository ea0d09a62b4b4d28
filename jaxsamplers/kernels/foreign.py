"""Kernels from elsewhere that have BlackJAX's interface."""

import contextlib
import dataclasses
import inspect
from typing import Any

import jax

from jaxsamplers.base.tracing import TracedFunction, depends, trace_function
from jaxsamplers.base.trees import Layout, PyTree, float_dtype, pytree_dataclass, static, zeros
from jaxsamplers.distributions.laws import Distribution, example, real_example
from jaxsamplers.kernels.kernel import Kernel

#: Kernels that only approximate the target, by the class of their info.
_UNADJUSTED = {"MCLMCInfo": "MCLMC"}


@pytree_dataclass
class Foreign:
    """`init(position)` and `step(key, state) -> (state, info)`, where a state has a `position`."""

    init: TracedFunction = static()
    step: TracedFunction = static()


@dataclasses.dataclass(frozen=True)
class _KeyedInit:
    init: Any

    def __call__(self, position: PyTree) -> Any:
        return self.init(position, jax.random.key(0))


@dataclasses.dataclass(frozen=True)
class _KeyedStep:
    """What such a state holds beside its position, such as a momentum, is drawn afresh at each step.

    The methods need a Markov kernel on positions alone. It costs one more evaluation.
    """

    init: Any
    step: Any

    def __call__(self, key: jax.Array, state: Any) -> Any:
        first, second = jax.random.split(key)
        return self.step(second, self.init(state.position, first))


def as_foreign(kernel: Any, position: PyTree, name: str = "kernel") -> Foreign:
    """Check a BlackJAX `SamplingAlgorithm`, or anything like one, at positions of the given shapes."""
    if not (callable(getattr(kernel, "init", None)) and callable(getattr(kernel, "step", None))):
        raise TypeError(
            f"{name} must come from jaxsamplers.kernels, or have init(position) and step(key, state) "
            f"as a BlackJAX sampler does, not be {type(kernel).__name__}"
        )
    try:
        return _checked(kernel.init, kernel.step, position, name)
    except Exception:
        with contextlib.suppress(TypeError, AttributeError):  # if it takes no key either, the first error stands
            return _checked(_KeyedInit(kernel.init), _KeyedStep(kernel.init, kernel.step), position, name)
        raise


def _required(function: Any) -> list[str]:
    """The names of the arguments that have no default."""
    with contextlib.suppress(TypeError, ValueError):
        parts = inspect.signature(function).parameters.values()
        return [part.name for part in parts if part.default is part.empty and part.kind is part.POSITIONAL_OR_KEYWORD]
    return []


def _checked(init: Any, step: Any, position: PyTree, name: str) -> Foreign:
    traced_fn = trace_function(init, position)
    if len(extra := _required(step)[2:]):
        raise TypeError(
            f"the step of {name} also needs {', '.join(extra)}, as stochastic-gradient kernels such as SGLD do. "
            "Those do not leave the target invariant: use one with an accept step."
        )
    if not hasattr(traced_fn.output, "position"):
        raise TypeError(
            f"the state of {name} must have a `position` attribute, as those of BlackJAX's Markov kernels do, but it "
            f"is a {type(traced_fn.output).__name__}"
        )
    foreign = Foreign(traced_fn, trace_function(step, jax.random.key(0), traced_fn.output))
    if (info := type(foreign.step.output[1]).__name__) in _UNADJUSTED:
        raise ValueError(
            f"{name} is {_UNADJUSTED[info]}, which has no accept step and so does not leave the target invariant. "
            "Use an adjusted kernel, such as blackjax.adjusted_mclmc or blackjax.hmc."
        )
    return foreign


def example_for(kernel: Any, law: Distribution, name: str) -> PyTree:
    """The shapes of the positions of a builder's law. Only a kernel from elsewhere can move integers and booleans."""
    if isinstance(kernel, Kernel):
        return real_example(law, name, "discrete states need a kernel of your own, with init and step")
    return example(law, name)


def moves_discretely(position: PyTree, *kernels: Any) -> bool:
    """Whether a position has arrays of integers or booleans, and every kernel keeps them so."""
    kinds = [getattr(leaf, "dtype", float_dtype()) for leaf in jax.tree.leaves(position)]
    if any(isinstance(kernel, Kernel) for kernel in kernels) or not any(kind.kind in "biu" for kind in kinds):
        return False
    try:
        moved = [as_foreign(kernel, position).step.output[0].position for kernel in kernels]
    except (TypeError, ValueError):  # it needs floats, or has a fault that will be reported with them
        return False
    return all([leaf.dtype.kind for leaf in jax.tree.leaves(each)] == [kind.kind for kind in kinds] for each in moved)


def stands_still(kernel: Foreign) -> bool:
    """Whether the position that a step gives is the same for every key."""
    state = kernel.init.output

    def position(key: jax.Array) -> dict[str, Any]:
        moved = kernel.step(key, zeros(state))[0].position
        return {"position": Layout.of(moved).flatten(moved)}

    return not depends(position, jax.random.key(0))


def cost(info: Any) -> Any:
    """The evaluations that a step took: the leapfrog count where its info gives one, and otherwise 1."""
    return getattr(info, "num_integration_steps", 1)
