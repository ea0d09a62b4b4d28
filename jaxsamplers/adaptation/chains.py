"""HMC behind the map, on the path of densities q^(1 - β) π^β from the proposal q to the posterior π."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsamplers.adaptation.proposal import Evaluated, Posterior, Proposal
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree, select
from jaxsamplers.kernels.split import Step
from jaxsamplers.targets.family import Family


def noise(words: Array, number: Any, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """For a transition of this number: momenta, a uniform for each chain, and a factor on each step size."""
    bits = random.bits(random.from_words(words[0], words[1] + jnp.uint32(number)), (shape[0] + 2) * shape[1])
    bits = bits.reshape(-1, shape[1])
    uniforms = random.to_uniform(bits[:2])
    return random.to_normal(bits[2:]), uniforms[0], 1 - (1 - SETTINGS.batch.jitter) * uniforms[1]


def unevaluated(points: Array) -> Evaluated:
    """A trajectory with a step size of 0 evaluates it, so that the model is compiled only once."""
    zero = jnp.zeros_like(points)
    return Evaluated(points, zero[0], zero, zero, zero[0], zero)


def trajectory(
    posterior: Posterior, start: Evaluated, momentum: Array, step: Array, leapfrogs: Any, beta: Any = None
) -> tuple[Evaluated, Array]:
    """The end of a trajectory, and its error in energy.

    With a `beta` the map is known to be close, and the steps are split. With none β is 1, and they are leapfrog steps.
    """
    integrator = Step.leapfrog(step) if beta is None else Step.split(step)

    def force(at: Evaluated) -> Array:
        if beta is None:
            return at.force
        slope = jax.grad(lambda z: posterior.proposal.log_density(z).sum())(at.point)
        return beta * at.force + (1 - beta) * slope + at.point

    def potential(at: Evaluated) -> Array:
        if beta is None:
            return -at.log_pullback
        return -beta * at.log_pullback - (1 - beta) * posterior.proposal.log_density(at.point)

    def evaluate(point: Array) -> tuple[tuple[Evaluated, Array], Array]:
        pushed = force(at := posterior.evaluate(point))
        return (at, pushed), pushed

    def leap(_: Any, state: tuple[tuple[Evaluated, Array], Array]) -> tuple[tuple[Evaluated, Array], Array]:
        (at, pushed), momentum = state
        return integrator.take(at.point, momentum, pushed, evaluate)

    (end, _), last = jax.lax.fori_loop(0, leapfrogs, leap, ((start, force(start)), momentum))
    kinetic = jnp.sum(last**2 - momentum**2, axis=0) / 2
    return end, jnp.nan_to_num(potential(end) - potential(start) + kinetic, nan=np.inf, posinf=np.inf)


class Chains(NamedTuple):
    positions: Any
    steps: Any  # the step size of each
    leapfrogs: Any


class Walk(NamedTuple):
    """Each array has a leading axis of transitions."""

    positions: Any
    gradients: Any
    logdensities: Any
    log_pullbacks: Any
    squares: Any  # |z|²
    steepness: Any  # the length of the gradient in z
    log_weights: Any  # the log pullbacks, less the proposal's log-density


def as_columns(record: Array) -> Array:
    """With the leading axis of a loop's record, and its lanes, on one last axis."""
    return jnp.moveaxis(record, 0, -2).reshape(*record.shape[1:-1], -1)


def explore(
    family: Family, data: PyTree, proposal: Proposal, chains: Chains, climbing: Array, words: Array
) -> tuple[Chains, Walk]:
    """One round of transitions, in which each chain adapts its step size. Those that are `climbing` have no momentum.

    It is made to reach the mass quickly, and does not leave the posterior exactly invariant.
    """
    posterior, size = Posterior(family, data, proposal), family.layout.size
    chex.assert_shape([chains.steps, climbing], chains.positions.shape[1:])
    chex.assert_shape([proposal.root, proposal.inverse], (size, size))
    controller = SETTINGS.chains.own_step
    descent = optax.sgd(controller.gain())

    def transition(state: tuple[Evaluated, Array], number: Array) -> tuple[tuple[Evaluated, Array], Walk]:
        (old, steps), first = state, number == 0
        momentum, uniform, jitter = noise(words, number, old.point.shape)
        # Against a steep wall, the first kick is held to about the distance from the middle.
        far = jnp.sqrt(jnp.sum(old.point**2, axis=0)) + 3 * math.sqrt(size)
        brake = jnp.minimum(jnp.sqrt(far / (math.sqrt(size) * abs(old.force).max(axis=0))), 1)
        step, leapfrogs = jnp.where(first, 0.0, steps * jitter * brake), jnp.where(first, 1, chains.leapfrogs)
        new, error = trajectory(posterior, old, jnp.where(climbing, 0.0, momentum), step, leapfrogs)
        # On the way down from far out the error in energy is always large, so a great rise is taken as it is.
        risen = new.log_pullback > old.log_pullback + jnp.where(climbing, 0, 10 + size)
        chance = jnp.where(risen | climbing, risen, jnp.exp(-jnp.maximum(error, 0)))
        # Terms that cancel can make any log-density far out, so a chain that a wall has flung there does not stay.
        near = jnp.sum((new.point - old.point) ** 2, axis=0) < (far + 2) ** 2
        chance, risen = chance * near, risen & near
        new = select(first | (uniform < chance), new, old)
        updates, _ = descent.update(controller.gradient(chance + SETTINGS.batch.rise * risen), descent.init(steps))
        steps = jnp.where(first, steps, jnp.clip(jnp.exp(optax.apply_updates(jnp.log(steps), updates)), 1e-8, 1e8))
        lengths = jnp.sum(new.point**2, axis=0), jnp.linalg.norm(new.force, axis=0)
        log_weights = new.log_pullback - proposal.log_density(new.point)
        return (new, steps), Walk(new.position, new.gradient, new.logdensity, new.log_pullback, *lengths, log_weights)

    start = unevaluated(posterior.points(chains.positions)), chains.steps
    (end, steps), walk = jax.lax.scan(transition, start, jnp.arange(1 + SETTINGS.batch.transitions))
    return Chains(end.position, steps, chains.leapfrogs), Walk(*(record[1:] for record in walk))
