"""Particle marginal Metropolis-Hastings with an atom: Lee, Doucet and Łatuszyński (2014), section 7.4.

The kernel's state keeps the likelihood estimate that it was accepted with, for moves to the atom as for any
other, so the parameters have their exact posterior whatever the particle count.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.trees import PyTree, pytree_dataclass
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.kernels.random_walk import RandomWalk
from jaxsamplers.perfect.artificial import AroundKernel, make_door
from jaxsamplers.perfect.atoms import AtomicKernel, Counts, Traits
from jaxsamplers.smc import functions, sweep
from jaxsamplers.smc.functions import Bound
from jaxsamplers.smc.model import FeynmanKac, particle_count, prepare
from jaxsamplers.targets.target import Evaluation, make_target


@dataclasses.dataclass(frozen=True)
class _Likelihood:
    """A particle filter's log-evidence at some parameters, and the time of any NaN potential."""

    model: Callable[..., FeynmanKac]
    size: int

    def __call__(self, key: Array, parameters: PyTree, *args: Any) -> tuple[Array, Array]:
        run = sweep.sweep(key, prepare(self.model(parameters, *args)), self.size)
        return run.log_evidence, run.undefined_at


@pytree_dataclass
class ParticleMarginal(AroundKernel):
    """`target` is the prior."""

    likelihood: Bound

    @property
    def traits(self) -> Traits:
        return super().traits._replace(footprint=self.likelihood.footprint, phased=False, heavy=True)

    def _evaluate(self, key: Array, point: Array) -> tuple[Evaluation, dict[str, Any]]:
        prior = self.target.evaluate(point, gradient=False)
        log_likelihood, undefined_at = self.likelihood(key, self.target.position(point))
        # Outside the prior's support the model need not make sense.
        allowed = prior.logdensity > -jnp.inf
        logdensity = jnp.where(allowed & (undefined_at < 0), prior.logdensity + log_likelihood, -jnp.inf)
        return prior._replace(logdensity=logdensity), {"undefined_at": jnp.where(allowed, undefined_at, -1)}

    def check(self, sums: Counts) -> None:
        super().check(sums)
        if sums.maxima["undefined_at"] >= 0:
            sweep.refuse_undefined(sums.maxima["undefined_at"])


def particle_marginal(
    log_prior: Callable[..., Any],
    model: Callable[..., FeynmanKac],
    kernel: RandomWalk,
    reentry: Distribution,
    *,
    num_particles: int,
    log_constant: float,
    weight: float = 0.5,
    args: tuple[Any, ...] = (),
) -> AtomicKernel:
    """A kernel for the parameters of a state-space model, to pass to `tours`. An evaluation is one filter.

    Args:
        log_prior: `log_prior(parameters)`. If it is normalised, the tours give the model's evidence.
        model: `model(parameters, *args)` returns the `FeynmanKac` at those parameters.
        kernel: `kernels.rwm(...)`, the proposal.
        reentry: the law of proposals from the atom. It also gives the parameters their shape.
        num_particles: in each filter. One that dies out gives a likelihood of zero, which is valid.
        log_constant: the log of the atom's mass. Every value is valid, and one near the log-evidence works best.
        weight: the chance of proposing a random-walk step in place of the atom.
        args: data for `model`.
    """
    door, parameters = make_door(kernel, reentry, log_constant, weight, "proposal")
    prior, size = make_target(checks.function("log_prior", log_prior), parameters), particle_count(num_particles)
    if not isinstance(kernel, RandomWalk):
        raise TypeError("kernel must be jaxsamplers.kernels.rwm(...): a filter's likelihood has no usable gradient")
    kernel.check_dimension(prior.dimension)
    estimator = _Likelihood(checks.function("model", model), size)
    likelihood = functions.bind("model", estimator, jax.random.key(0), parameters, args=args)
    return ParticleMarginal(prior, door, kernel, likelihood)
