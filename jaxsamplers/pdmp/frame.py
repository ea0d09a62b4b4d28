"""The coordinates that a process or a chain moves in, and where it starts."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, linear
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import Layout, PyTree, as_float, pytree_dataclass
from jaxsamplers.distributions.laws import Distribution, real_example
from jaxsamplers.targets.target import Evaluation, Target, as_position, make_target


@pytree_dataclass
class Frame(abc.ABC):
    """A target at points z, where the target's own point is `shift + scale z`."""

    target: Target
    shift: Any
    scale: Any

    @abc.abstractmethod
    def start(self, key: Array) -> Array:
        """Draw a starting point."""

    def stretch(self, vector: Array, transpose: bool = False) -> Array:
        return (linear.apply_transpose if transpose else linear.apply)(self.scale, vector)

    def position(self, point: Array) -> PyTree:
        return self.target.position(self.shift + self.stretch(point))

    def evaluate(self, point: Array, gradient: bool = True) -> Evaluation:
        evaluation = self.target.evaluate(self.shift + self.stretch(point), gradient)
        if not gradient:
            return evaluation
        return evaluation._replace(gradient=self.stretch(evaluation.gradient, transpose=True))


@pytree_dataclass
class LawFrame(Frame):
    """Starts are draws from a law on the user's positions."""

    initial: Distribution
    inverse: Any  # of the scale

    def start(self, key: Array) -> Array:
        return linear.apply(self.inverse, self.target.layout.flatten(self.initial.sample(key)) - self.shift)


def make_frame(
    logdensity: Callable[..., Any], initial: Distribution, args: Any, scale: Any, centre: PyTree = None
) -> LawFrame:
    """Check a builder's target and initial law against a kernel's or a process's scale and centre."""
    position = real_example(initial, "initial", "these methods are for continuous targets")
    target = make_target(logdensity, position, args)
    shift, inverse = as_float(np.zeros(target.dimension)), None
    if centre is not None:
        centre = as_position(centre, "centre")
        if Layout.of(centre) != target.layout:
            raise ValueError("centre must be shaped like the positions that initial draws")
        shift = target.layout.flatten(centre)
        if not checks.is_traced(shift) and not np.isfinite(shift).all():
            raise ValueError("centre must be finite")
    if scale is not None:
        if len(scale) != target.dimension:
            raise ValueError(f"scale has shape {scale.shape}, but positions have {target.dimension} coordinates")
        xp: Any = jnp if checks.is_traced(scale) else np
        inverse = 1 / scale if scale.ndim == 1 else xp.linalg.inv(scale)
    return LawFrame(target, shift, scale, initial, inverse)


def check_starts(counters: Mapping[str, float]) -> None:
    """Stop a run in which a start had zero density, since it has no gradient to follow."""
    if counters["bad_starts"]:
        raise SamplingError(
            "The initial law drew a position where logdensity is not finite. Choose one that stays inside "
            "the target's support, or use unconstrained parameters."
        )
