"""Feynman-Kac models."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.trees import Layout, PyTree, pytree_dataclass, static
from jaxsamplers.smc import functions
from jaxsamplers.smc.functions import Bound


@dataclasses.dataclass(frozen=True, eq=False)
class FeynmanKac:
    """A law on paths x[0], ..., x[horizon - 1]: a Markov chain, reweighted by a potential at each time.

    Lee, Doucet and Łatuszyński (2014), equation 18. In a state-space model the potential is the likelihood
    of the observation at that time. Each function is for one particle, whose state is any pytree of arrays.

    Attributes:
        initial: `initial(key, *args)` draws x[0].
        transition: `transition(key, t, x, *args)` draws x[t] given x = x[t - 1], for t from 1.
        log_potential: `log_potential(t, x, *args)` at x = x[t], for t from 0. It may be -inf.
        horizon: the number of times.
        args: data for the three functions. It is traced: new data of the same shape compiles nothing.
    """

    initial: Callable[..., PyTree]
    transition: Callable[..., PyTree]
    log_potential: Callable[..., Any]
    horizon: int
    args: tuple[Any, ...] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for name in ("initial", "transition", "log_potential"):
            checks.function(name, getattr(self, name))
        object.__setattr__(self, "horizon", checks.count("horizon", self.horizon))


class Dynamics(Protocol):
    """What a sweep needs of a model."""

    @property
    def horizon(self) -> int: ...
    def initial(self, key: Array, /) -> PyTree: ...
    def transition(self, key: Array, time: Array, state: PyTree, /) -> PyTree: ...
    def log_potential(self, time: Array, state: PyTree, /) -> Array: ...


@pytree_dataclass
class Model:
    """A `FeynmanKac` that has been checked, as a pytree."""

    initial: Bound
    transition: Bound
    log_potential: Bound
    horizon: int = static()

    @property
    def state_bytes(self) -> int:
        return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.initial.output))

    @property
    def footprint(self) -> int:
        """Elements in the largest array that one particle makes at one time."""
        parts = (self.initial, self.transition, self.log_potential)
        return max(Layout.of(self.initial.output).size, *(part.footprint for part in parts))


def prepare(model: FeynmanKac) -> Model:
    """Check the shapes that a model's functions give."""
    if not isinstance(model, FeynmanKac):
        raise TypeError(f"model must be a jaxsamplers.FeynmanKac, not {type(model).__name__}")
    time, args = np.int32(0), model.args
    initial = functions.simulator("initial", model.initial, args=args)
    transition = functions.mover("transition", model.transition, time, state=initial.output, args=args)
    potential = functions.bind("log_potential", model.log_potential, time, transition.output, args=args)
    return Model(
        initial.cast(transition.output), transition, functions.scalar("log_potential", potential), model.horizon
    )


def particle_count(value: Any) -> int:
    """Check `num_particles`. With one particle, conditional SMC could only return its reference."""
    return checks.count("num_particles", value, 2, 2**24)
