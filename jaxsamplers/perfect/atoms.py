"""Markov kernels with a singleton atom: Lee, Doucet and Łatuszyński (2014), sections 3.1 and 4.3."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, pytree_dataclass, static
from jaxsamplers.smc import functions
from jaxsamplers.smc.functions import Bound


class Move(NamedTuple):
    """One phase of a transition. Where it is not complete, `state` is only good for the next phase."""

    state: PyTree
    at_atom: Array
    complete: Any = True
    evaluations: Any = 1
    counters: Mapping[str, Any] = {}
    maxima: Mapping[str, Any] = {}
    drifts: Mapping[str, Any] = {}  # as in `Info`, for a whole tour from the atom


class Traits(NamedTuple):
    """What a sampler must know of a kernel, besides how to run it."""

    artificial: bool  # the atom is no part of the target, so visits to it are left out
    footprint: int
    phased: bool = False  # a transition may take several steps
    heavy: bool = False  # a step is a whole particle sweep
    log_constant: Any = None  # log b, where the atom has mass b beside the unnormalised target
    remedy: str = "use perfect.k_step"  # how to raise the chance of reaching the atom
    doubts: tuple[str, ...] = ()  # warnings from building the kernel, for every run of it


class Counts(Protocol):
    """The counters and maxima of many moves, from a run or from a pilot."""

    @property
    def counters(self) -> Mapping[str, float]: ...
    @property
    def maxima(self) -> Mapping[str, float]: ...


class AtomicKernel(abc.ABC):
    """A kernel whose chain can tell when it stands at one distinguished state. A subclass is a pytree."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits: ...

    @abc.abstractmethod
    def atom(self) -> PyTree:
        """The state at the atom."""

    @abc.abstractmethod
    def step(self, key: Array, state: Any) -> Move:
        """Run one phase."""

    @abc.abstractmethod
    def position(self, state: Any) -> PyTree:
        """The user's position at a state."""

    @abc.abstractmethod
    def check(self, sums: Counts) -> None:
        """Raise `SamplingError` if the counters doom the run."""

    def suspects(self) -> PyTree:
        """A few states on a leading axis that a search for the least chance of reaching the atom must try."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], self.atom())


def as_atomic(kernel: Any) -> AtomicKernel:
    if not isinstance(kernel, AtomicKernel):
        raise TypeError(
            "kernel must have an atom: build it with perfect.atomic_kernel, artificial_atom, particle_marginal or "
            f"extended_conditional_smc, not as {type(kernel).__name__}"
        )
    return kernel


def has_nan(state: PyTree) -> Array:
    return jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(state)]).any()


@pytree_dataclass
class UserKernel(AtomicKernel):
    transition: Bound
    point: PyTree
    artificial: bool = static()

    @property
    def traits(self) -> Traits:
        return Traits(self.artificial, self.transition.footprint)

    def atom(self) -> PyTree:
        return jax.tree.map(jnp.asarray, self.point)

    def step(self, key: Array, state: PyTree) -> Move:
        state = self.transition(key, state)
        same = jax.tree.leaves(jax.tree.map(jnp.array_equal, state, self.point))
        return Move(state, jnp.stack(same).all(), counters={"nan_states": has_nan(state)})

    def position(self, state: PyTree) -> PyTree:
        return state

    def check(self, sums: Counts) -> None:
        if sums.counters["nan_states"]:
            raise SamplingError("transition returned a NaN state: mend it, or mark the atom with a number")


@pytree_dataclass
class Repeated(AtomicKernel):
    kernel: AtomicKernel
    steps: Any

    @property
    def traits(self) -> Traits:
        return self.kernel.traits._replace(phased=True, remedy="take more steps in perfect.k_step")

    def atom(self) -> tuple[PyTree, Array]:
        return self.kernel.atom(), jnp.int32(0)

    def step(self, key: Array, state: tuple[PyTree, Array]) -> Move:
        move = self.kernel.step(key, state[0])
        taken = state[1] + move.complete
        return move._replace(state=(move.state, jnp.where(taken == self.steps, 0, taken)), complete=taken == self.steps)

    def position(self, state: tuple[PyTree, Array]) -> PyTree:
        return self.kernel.position(state[0])

    def check(self, sums: Counts) -> None:
        self.kernel.check(sums)

    def suspects(self) -> tuple[PyTree, np.ndarray]:
        states = self.kernel.suspects()
        return states, np.zeros(len(jax.tree.leaves(states)[0]), np.int32)


def atomic_kernel(
    transition: Callable[..., PyTree], atom: PyTree, *, artificial: bool = False, args: tuple[Any, ...] = ()
) -> AtomicKernel:
    """Your own kernel, for a chain that keeps returning to one state.

    Args:
        transition: `transition(key, state, *args)` draws the next state.
        atom: that state. The chain is there when every leaf equals it exactly.
        artificial: whether you added the atom to the target. If so, draws and averages leave it out.
        args: data for `transition`.
    """
    atom = jax.tree.map(jnp.asarray, atom)
    if not checks.is_traced(atom) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(atom)):
        raise ValueError("atom must not hold NaN, which equals no state: mark it with a number")
    bound = functions.mover("transition", transition, state=atom, args=args)
    return UserKernel(bound, jax.tree.map(lambda leaf, to: leaf.astype(to.dtype), atom, bound.output), bool(artificial))


def k_step(kernel: AtomicKernel, num_steps: int) -> AtomicKernel:
    """`num_steps` transitions as one. The least chance of reaching the atom tends to the atom's own mass."""
    return Repeated(as_atomic(kernel), np.int32(checks.count("num_steps", num_steps)))
