"""Conditional SMC with backward sampling, for one chain or for a coupled pair.

A lineage picked from conditional SMC rejoins the reference path within about as many steps as there are particles, so
the early states of a long series hardly move. Backward sampling draws a new parent at each time instead: particle i at
time t, with a chance proportional to its potential times the density of moving from it to the state chosen at t + 1.
A fixed number of particles then serves any horizon.

In a pair, each new particle is drawn from its chain's predictive law, the weighted mixture of the transitions from the
last ones. The first chain's particle is then proposed to the second in a Metropolis-Hastings step, which keeps the
second's law and makes the two equal wherever the mixtures are alike. That takes 4 N² densities a step for N particles.
The backward choices are maximally coupled. Chains are on a leading axis, and each reference path keeps slot 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree
from jaxsamplers.couplings.discrete import pick_both
from jaxsamplers.smc import functions, keys, resampling
from jaxsamplers.smc.functions import Bound
from jaxsamplers.smc.model import Model


def transition_density(log_transition: Callable[..., Any], model: Model) -> Bound:
    """Check `log_transition(t, previous, state, *args)`."""
    state = model.initial.output
    bound = functions.bind("log_transition", log_transition, np.int32(0), state, state, args=model.transition.args)
    return functions.scalar("log_transition", bound)


def _index(key: Array, weights: Array) -> Array:
    """An index for each of one or two rows of weights. Two agree as often as is possible."""
    if len(weights) == 1:
        return resampling.draw(key, weights[0], 1)
    return jnp.stack(pick_both(weights[0], weights[1], random.uniform(key, (2,))))


def _merged(key: Array, log_move: Callable[..., Array], last: tuple[PyTree, Array], moved: PyTree) -> PyTree:
    """Two independent sets of particles, after the second has taken the first's where the Hastings ratio allows."""

    def log_ratio(state: PyTree) -> Array:
        """Of the second chain's predictive density to the first's, but for a constant."""
        terms = last[1] + jax.vmap(jax.vmap(lambda previous: log_move(previous, state)))(last[0])
        first, second = jax.nn.logsumexp(terms, axis=1)
        return second - first

    proposed, current = jax.vmap(jax.vmap(log_ratio, out_axes=-1))(moved)
    accepted = jnp.log(random.uniform(key, proposed.shape)) < proposed - current
    return jax.tree.map(lambda leaf: leaf.at[1].set(jax.vmap(jnp.where)(accepted, leaf[0], leaf[1])), moved)


def _take(states: PyTree, indices: Array) -> PyTree:
    return jax.tree.map(lambda leaf: jax.vmap(resampling.take)(leaf, indices), states)


def move(key: Array, model: Model, log_transition: Bound, size: int, references: PyTree) -> tuple[PyTree, Array, Array]:
    """New paths from one or two, the log-increments of their sweeps, and whether every backward step had a choice."""
    pinned, times = lax.iota(np.int32, size) == 0, lax.iota(np.int32, model.horizon)
    count, all_keys = len(jax.tree.leaves(references)[0]), random.split(key, 3 * model.horizon).reshape(3, -1)
    normalise = jax.vmap(resampling.normalise)

    def weighed(time: Array, states: PyTree) -> tuple[PyTree, Array]:
        def put(paths: Array, leaf: Array) -> Array:
            return jnp.where(pinned.reshape(-1, *(1,) * (leaf.ndim - 2)), paths[:, time, None], leaf)

        states = jax.tree.map(put, references, states)
        return states, jax.vmap(jax.vmap(lambda state: model.log_potential(time, state)))(states)

    def forward(last: tuple[PyTree, Array], inputs: tuple[Array, Array, Array]) -> tuple[Any, Any]:
        time, parent_key, move_key = inputs
        draw = jax.vmap(lambda key, weights: resampling.draw(key, weights, size))
        parents = _take(last[0], draw(keys.spread(parent_key, count), normalise(last[1])[0]))
        transition = jax.vmap(jax.vmap(lambda key, state: model.transition(key, time, state)))
        moved = transition(keys.spread(move_key, count * size).reshape(count, size), parents)
        if count == 2:
            moved = _merged(keys.beside(move_key), functools.partial(log_transition, time), last, moved)
        return weighed(time, moved), last

    def choose(key: Array, states: PyTree, log_weights: Array) -> tuple[PyTree, Array]:
        weights, log_mean = normalise(log_weights)
        return _take(states, _index(key, weights)), jnp.isfinite(log_mean)

    def backward(later: PyTree, inputs: tuple[Array, Array, tuple[PyTree, Array]]) -> tuple[PyTree, Any]:
        time, key, (states, log_potentials) = inputs
        moves = jax.vmap(jax.vmap(lambda one, other: log_transition(time, one, other), (0, None)))(states, later)
        chosen, possible = choose(key, states, log_potentials + moves)
        return chosen, (chosen, possible)

    first = jax.vmap(model.initial)(keys.spread(all_keys[1, 0], size))
    first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), first)
    last, history = lax.scan(forward, weighed(times[0], first), (times[1:], all_keys[0, 1:], all_keys[1, 1:]))
    end, possible = choose(all_keys[2, 0], *last)
    earlier, steps = lax.scan(backward, end, (times[1:], all_keys[2, 1:], history), reverse=True)[1]
    paths = jax.tree.map(lambda most, final: jnp.concatenate([most, final[None]]).swapaxes(0, 1), earlier, end)
    log_increments = jax.vmap(normalise)(jnp.concatenate([history[1], last[1][None]]))[1].T
    return paths, log_increments, possible.all() & steps.all()
