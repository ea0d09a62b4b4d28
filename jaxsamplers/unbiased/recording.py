"""The two paths of one coupled pair."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.pdmp.skeletons import Skeleton, from_steps, in_users_terms, record_states
from jaxsamplers.unbiased.chains import CoupledChains
from jaxsamplers.unbiased.kernels import KernelPairs
from jaxsamplers.unbiased.pairs import Pair


class PairOfPaths(NamedTuple):
    """Two paths, each on its own clock: `second.at(t)` is `first.at(t + lag)` from `meeting_time` on.

    A chain's path has a row for each iteration, and zero velocities.
    """

    first: Skeleton
    second: Skeleton
    lag: float
    meeting_time: float


def record(key: Array, sampler: Sampler, *, max_steps: int = 1_000_000) -> PairOfPaths:
    """Run one pair of a `coupled_mcmc` or `coupled_pdmp` sampler to its end, and keep both paths.

    `max_steps` caps the steps, and with them the memory: reaching it raises `SamplingError`.
    """
    if isinstance(sampler, CoupledChains):
        return _chains(sampler, record_states(key, sampler, max_steps, None))
    if isinstance(sampler, KernelPairs):
        raise TypeError("record needs a kernel from jaxsamplers.kernels: for your own, step the sampler in a loop")
    if isinstance(sampler, Pair):
        return _processes(sampler, record_states(key, sampler, max_steps, sampler.motion))
    raise TypeError(f"sampler must come from coupled_mcmc or coupled_pdmp, not be {type(sampler).__name__}")


def _chains(sampler: CoupledChains, states: Any) -> PairOfPaths:
    lag, complete = int(sampler.lag), ~states.seconds_turn
    paths = (
        in_users_terms(sampler.frame, np.arange(float(len(points))), points, np.zeros_like(points), False)
        for points in (states.first.point[complete], states.second.point[complete][lag:])
    )
    return PairOfPaths(next(paths), next(paths), lag, float(states.meeting_time[-1]))


def _processes(sampler: Pair, states: Any) -> PairOfPaths:
    lag, times = float(sampler.estimator.lag), states.clocks.read(sampler.estimator.spacing)
    # The second clock starts at the lag, as nearly as its ticks can say it.
    times = times - times[0]
    first, second = (
        from_steps(sampler.motion, times[:, index], jax.tree.map(lambda leaf, i=index: leaf[:, i], states.particles))
        for index in range(2)
    )
    return PairOfPaths(first, second, lag, float(times[states.met.argmax(), 1]))
