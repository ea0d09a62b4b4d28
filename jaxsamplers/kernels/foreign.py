"""Kernels from elsewhere that have BlackJAX's interface."""

from typing import Any

import jax

from jaxsamplers.base.tracing import Pinned, pin
from jaxsamplers.base.trees import PyTree, pytree_dataclass, static


@pytree_dataclass
class Foreign:
    """`init(position)` and `step(key, state) -> (state, info)`, where a state has a `position`."""

    init: Pinned = static()
    step: Pinned = static()


def as_foreign(kernel: Any, position: PyTree, name: str = "kernel") -> Foreign:
    """Check a BlackJAX `SamplingAlgorithm`, or anything like one, at positions of the given shapes."""
    if not (callable(getattr(kernel, "init", None)) and callable(getattr(kernel, "step", None))):
        raise TypeError(
            f"{name} must come from jaxsamplers.kernels, or have init(position) and step(key, state) "
            f"as a BlackJAX sampler does, not be {type(kernel).__name__}"
        )
    init = pin(kernel.init, position)
    if not hasattr(init.output, "position"):
        raise TypeError(f"the state of {name} must have a `position` attribute, as BlackJAX's states do")
    return Foreign(init, pin(kernel.step, jax.random.key(0), init.output))


def cost(info: Any) -> Any:
    """The evaluations that a step took: the leapfrog count where its info gives one, and otherwise 1."""
    return getattr(info, "num_integration_steps", 1)
