"""A kernel for the target, turned into one for the target restricted to a region."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.trees import PyTree, select
from jaxsamplers.kernels import foreign
from jaxsamplers.kernels.kernel import Kernel
from jaxsamplers.kkt.chains import phases
from jaxsamplers.kkt.regions import as_region, survey
from jaxsamplers.targets.target import as_position, make_target


class Algorithm(NamedTuple):
    """BlackJAX's interface."""

    init: Callable[[PyTree], Any]
    step: Callable[[Array, Any], tuple[Any, Any]]


class Cost(NamedTuple):
    num_integration_steps: Any  # evaluations of the target, under BlackJAX's name for them


class RestrictedState(NamedTuple):
    position: PyTree
    logdensity: Array  # log α p
    log_alpha: Array
    inner: Any


def with_target(kernel: Any, logdensity: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """Give one of our kernels BlackJAX's interface. Any other is returned as it is."""
    if not isinstance(kernel, Kernel):
        return kernel
    chain = kernel.bind(logdensity, args)
    return Algorithm(chain.init, lambda key, state: (chain.step(key, state)[0], Cost(phases(kernel))))


def restrict(logdensity: Callable[..., Any], kernel: Any, region: Any, *, args: tuple[Any, ...] = ()) -> Algorithm:
    """A kernel that keeps α p invariant, with BlackJAX's interface.

    A move of `kernel` from x to y stands with chance min(1, α(y) / α(x)), so one that leaves a set is undone.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target p.
        kernel: one that is reversible for p. Ours are, as are BlackJAX's random walks, MALA, HMC and NUTS. Kernels
            that carry momentum from step to step, and sweeps in a fixed order, are not.
        region: from `level_set` or `envelope`, or a function alpha(position) to a boolean or to [0, 1].
        args: data for `logdensity`.
    """
    kernel = with_target(kernel, checks.function("logdensity", logdensity), args)

    def wrap(inner: Any) -> RestrictedState:
        target = make_target(logdensity, inner.position, args, discrete=True)
        site = survey(target, as_region(region, inner.position), jnp.asarray(target.layout.flatten(inner.position)))
        log_alpha = jnp.where(site.invalid, jnp.nan, site.log_alpha)
        return RestrictedState(inner.position, site.evaluation.logdensity + log_alpha, log_alpha, inner)

    def init(position: PyTree) -> RestrictedState:
        position = position if foreign.moves_discretely(position, kernel) else as_position(position, "position")
        return wrap(foreign.as_foreign(kernel, position).init(position))

    def step(key: Array, state: RestrictedState) -> tuple[RestrictedState, Cost]:
        kernel_key, uniform_key = random.split(key)
        inner, info = kernel.step(kernel_key, state.inner)
        moved = wrap(inner)
        # A move to an invalid α stands, so that the sampler meets it and reports it.
        stands = jnp.isnan(moved.log_alpha) | (random.uniform(uniform_key) < jnp.exp(moved.log_alpha - state.log_alpha))
        return select(stands, moved, state), Cost(foreign.cost(info) + 1)

    return Algorithm(init, step)
