"""The unbiased estimator of Jacob, O'Leary and Atchadé (2020), from any coupled Markov kernel.

A step counts both chains where they stand, and then moves them together. A chain that moves alone, before the lag has
passed or after they have met, is the first of a pair that starts from one point.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import Layout, PyTree, float_dtype, pytree_dataclass, select
from jaxsamplers.couplings.coupled import Coupled
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.engine.sampler import Harvest, Info, Sampler, Verdict
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import functions
from jaxsamplers.unbiased import meetings
from jaxsamplers.unbiased.estimators import corrections

_ROUNDING = 1e-4  # relative. The same arithmetic may round differently for the two chains,
_STRAY = 1e-5  # and so part them at up to this share of the steps, by way of an accept step.
_WIDE = 256  # elements in a lane's largest array, from which lanes go first


class State(NamedTuple):
    first: PyTree
    second: PyTree
    time: Array  # the first chain's iteration
    met: Array
    meeting_time: Array  # the second chain's iteration


def _everywhere(test: Callable[..., Array], *trees: PyTree) -> Array:
    return jnp.stack([jnp.all(flags) for flags in jax.tree.leaves(jax.tree.map(test, *trees))]).all()


def _close(first: Array, second: Array, before: Array) -> Array:
    if not jnp.issubdtype(first.dtype, jnp.floating):
        return first == second
    return (first == second) | (abs(first - second) <= _ROUNDING * (abs(first) + abs(before)))


@pytree_dataclass
class KernelPairs(Sampler):
    k: Any
    m: Any
    lag: Any

    cpu_lanes = 64
    cap_advice = "The two chains did not meet. Their states must become equal, as under js.couplings"
    tail_advice = "Raise k and the lag towards the longest meeting times."

    @abc.abstractmethod
    def _start(self, key: Array) -> PyTree:
        """Draw a chain's first state."""

    @abc.abstractmethod
    def _move(self, key: Array, first: PyTree, second: PyTree) -> Coupled:
        """Move both chains. `met` may be false although the states are equal."""

    def init(self, key: Array) -> State:
        first, second = map(self._start, random.split(key))
        return State(first, second, jnp.int32(0), jnp.bool_(False), jnp.int32(0))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        time, lagged = state.time, state.time >= self.lag
        met = state.met | (lagged & _everywhere(jnp.equal, state.first, state.second))
        meeting_time, apart = jnp.where(state.met, state.meeting_time, time - self.lag), lagged & ~met
        averaged, correction = (time >= self.k) & (time <= self.m), apart * corrections(time, self.k, self.m, self.lag)
        weights = jnp.stack([averaged + correction, -correction]).astype(float_dtype()) / (self.m - self.k + 1)

        moved = self._move(key, state.first, select(apart, state.second, state.first))
        joined, done = apart & moved.met, met & (time >= self.m)
        together = _everywhere(_close, moved.first, moved.second, state.first)
        counters = {
            "parted": ~apart & ~together,
            "false_meetings": joined & ~together,
            "invalid": ~(moved.valid & _everywhere(lambda x, y: (x == x) & (y == y), moved.first, moved.second)),
        }
        points = jax.tree.map(lambda *both: jnp.stack(both), state.first, state.second)
        records = {"meeting_time": meeting_time}
        info = Info(points, weights, done, 2, (state.first, averaged), counters, records=records)
        second = select(lagged, select(joined, moved.first, moved.second), state.second)
        return State(moved.first, second, time + 1, met, meeting_time), info

    @property
    def lane_axis(self) -> int:  # type: ignore[override]
        return 0 if self.footprint >= _WIDE else -1

    @property
    def max_steps(self) -> int:
        return min(int(self.m) + int(self.lag) + 100_000, checks.MAX_COUNT)

    def check(self, sums: Sums) -> None:
        if sums.counters["invalid"]:
            raise SamplingError("The coupled kernel gave NaN, or a coupling that was not valid. Check it and its data.")
        if sums.counters["false_meetings"]:
            raise SamplingError("The coupled kernel said that the chains had met, but gave them different states.")
        if (parted := sums.counters["parted"]) > 2 + _STRAY * sums.steps:
            raise SamplingError(
                f"Chains that have met must stay together, but from equal states the coupled kernel gave different "
                f"ones in {parted:,.0f} of {sums.steps:,} steps. Move both by one rule, with the same random numbers."
            )

    def conclude(self, harvest: Harvest) -> Verdict:
        times = harvest.records["meeting_time"]
        settings = {name: int(getattr(self, name)) for name in ("lag", "k", "m")}
        return Verdict(
            "coupled-mcmc",
            "unbiased",
            warnings=meetings.tail_warnings(times, int(self.k), 1.0, self.tail_advice),
            diagnostics={"meeting_times": times, **settings, "time_unit": "iterations"},
        )


@pytree_dataclass
class OwnPairs(KernelPairs):
    """Around a user's `kernel(key, first, second, *args)`."""

    initial: Distribution | functions.Bound
    kernel: functions.Bound

    def _start(self, key: Array) -> PyTree:
        start = self.initial.sample(key) if isinstance(self.initial, Distribution) else self.initial(key)
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), start, self.kernel.output[0])

    def _move(self, key: Array, first: PyTree, second: PyTree) -> Coupled:
        moved = self.kernel(key, first, second)
        return moved if isinstance(moved, Coupled) else Coupled(moved[0], moved[1], jnp.bool_(False), jnp.bool_(True))

    @property
    def footprint(self) -> int:
        return max(self.kernel.footprint, Layout.of(self.kernel.output).size)


def own_pairs(kernel: Callable[..., Any], initial: Any, schedule: tuple[Any, Any, Any], args: Any) -> OwnPairs:
    """Check the shapes that a user's coupled kernel gives. A start of whole numbers may grow into floats."""
    if callable(initial):
        initial = functions.simulator("initial", initial, args=args)
    state = initial.output if isinstance(initial, functions.Bound) else example(initial, "initial")
    for _ in range(2):
        bound = functions.simulator("kernel", kernel, state, state, args=args)
        moved = bound.output
        if not (isinstance(moved, Coupled) or (type(moved) is tuple and len(moved) == 2)):
            raise TypeError(f"kernel must return two states, or a js.couplings.Coupled, not {type(moved).__name__}")
        if not Layout.of(moved[0]) == Layout.of(moved[1]) == Layout.of(state):
            raise ValueError("kernel must return two states with the structure and shapes of those that initial draws")
        if any(np.shape(flag) or flag.dtype != bool for flag in jax.tree.leaves(moved[2:])):
            raise ValueError("the met and valid that kernel returns must each be one boolean, for the whole state")
        state = jax.tree.map(
            lambda *parts: jax.ShapeDtypeStruct(parts[0].shape, jnp.result_type(*parts)), state, *moved[:2]
        )
    return OwnPairs(*schedule, initial, bound.cast((state, state, *moved[2:])))
