"""What recorded paths and exact draws need from a Restore sampler, beyond what the engine does."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base.trees import PyTree, pytree_dataclass
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.restore.jumps.invariant import ForeignJumpRestore, JumpRestore
from jaxsamplers.results.sums import Sums


class Event(NamedTuple):
    """One step, as a piece of the path in continuous time."""

    point: PyTree
    arrived: Any  # false for a step that adds no point, such as a rejected regeneration
    rate: Any  # κ at the point, as it was used
    ends: Any  # the tour ends at the point
    wait: Any = 0.0  # the time that a diffusion took to reach the point
    hold: Any = 0.0  # the mean time that a jump process stays there
    begins: Any = False  # a diffusion began its tour in this step,
    start: PyTree = None  # from here


class Process(Sampler):
    """A Restore sampler. Stepping on after a tour has ended begins the next one."""

    @abc.abstractmethod
    def advance(self, key: Array, state: Any) -> tuple[Any, Info, Event]:
        """`step`, with its event. The event is complete only for the sampler that `stepwise` returns."""

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        return self.advance(key, state)[:2]

    def stepwise(self) -> "Process":
        """The same process, taking one event a step."""
        return self

    def breaches(self, counters: Mapping[str, float], maxima: Mapping[str, float]) -> tuple[str, ...]:
        """A warning for each assumption that was seen to fail. Any of them makes the answer approximate."""
        return ()


@pytree_dataclass
class Wrapper(Process):
    """A process built round another sampler, whose states and positions it keeps."""

    inner: Any

    def init(self, key: Array) -> Any:
        return self.inner.init(key)

    def restart(self, key: Array, state: Any) -> Any:
        return self.inner.restart(key, state)

    def position(self, point: PyTree) -> PyTree:
        return self.inner.position(point)

    def check(self, sums: Sums) -> None:
        self.inner.check(sums)

    @property
    def footprint(self) -> int:
        return self.inner.footprint


@pytree_dataclass
class _KernelJumps(Wrapper):
    """`restore.jump`, whose weight is the mean holding time 1 / (1 + κ)."""

    def advance(self, key: Array, state: Any) -> tuple[Any, Info, Event]:
        state, info = self.inner.step(key, state)
        arrived = (info.weight > 0) | info.done
        return state, info, Event(info.point, arrived, jnp.reciprocal(info.weight) - 1, info.done, hold=info.weight)

    @property
    def log_constant(self) -> Any:
        return self.inner.log_constant

    def conclude(self, harvest: Harvest) -> Verdict:
        return self.inner.conclude(harvest)


def as_process(sampler: Any) -> Process:
    """Any Restore sampler, taking one event a step."""
    if isinstance(sampler, JumpRestore | ForeignJumpRestore):
        return _KernelJumps(sampler)
    if not isinstance(sampler, Process):
        raise TypeError(f"sampler must come from a builder of jaxsamplers.restore, not be {type(sampler).__name__}")
    return sampler.stepwise()
