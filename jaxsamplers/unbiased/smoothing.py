"""Unbiased smoothing, from coupled conditional SMC with backward sampling."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, pytree_dataclass, static
from jaxsamplers.couplings.coupled import Coupled
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.results.sums import Sums
from jaxsamplers.smc import backward
from jaxsamplers.smc.functions import Bound
from jaxsamplers.smc.model import FeynmanKac, Model, particle_count, prepare
from jaxsamplers.smc.sweep import sweep
from jaxsamplers.unbiased.estimators import schedule
from jaxsamplers.unbiased.kernels import KernelPairs


@pytree_dataclass
class PathPairs(KernelPairs):
    model: Model
    log_transition: Bound
    size: int = static()

    cpu_lanes = 16
    cap_advice = "The two paths did not meet. Use more particles"

    def _start(self, key: Array) -> PyTree:
        sweep_key, pick_key = random.split(key)
        return sweep(sweep_key, self.model, self.size).pick(pick_key)

    def _move(self, key: Array, first: PyTree, second: PyTree) -> Coupled:
        references = jax.tree.map(lambda *both: jnp.stack(both), first, second)
        paths, _, valid = backward.move(key, self.model, self.log_transition, self.size, references)
        first, second = (jax.tree.map(lambda leaf, i=i: leaf[i], paths) for i in range(2))
        return Coupled(first, second, jnp.bool_(False), valid)

    @property
    def footprint(self) -> int:
        pairs = 2 * self.size * self.log_transition.footprint
        return 2 * self.size * max(self.model.horizon, self.model.footprint, pairs)

    def check(self, sums: Sums) -> None:
        if sums.counters["invalid"]:
            raise SamplingError(
                "A sweep had no particle to choose: at some time all had zero weight, or log_potential or "
                "log_transition was NaN. Check that log_transition is the density of transition, and use more "
                "particles. smc.particle_filter names a time at which the potential is at fault."
            )
        super().check(sums)


def coupled_smoother(
    model: FeynmanKac, log_transition: Callable[..., Any], *, num_particles: int, k: int, m: int, lag: int = 1
) -> Sampler:
    """Unbiased expectations over the whole path of a state-space model, at any horizon. A replicate is a pair.

    Each chain starts from a particle filter, and moves by conditional SMC with backward sampling.

    Args:
        model: the state-space model.
        log_transition: `log_transition(t, previous, state, *args)`, the log-density with which the model's
            `transition` draws x[t] = state from x[t - 1] = previous. Terms without `previous` may be left out.
        num_particles: in each sweep. With more, pairs meet in fewer iterations, each at a cost of their square.
        k, m, lag: as for `coupled_mcmc`.
    """
    prepared = prepare(model)
    density = backward.transition_density(log_transition, prepared)
    return PathPairs(*schedule(k, m, lag), prepared, density, particle_count(num_particles))
