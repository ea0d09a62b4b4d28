"""One pass of a particle system: Lee, Doucet and Łatuszyński (2014), algorithms 7, 8 and 9.

The reference path of conditional SMC keeps slot 0. Multinomial resampling treats the slots alike, so that has
the law of the paper's random slots. The other N - 1 ancestors are independent and unsorted.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import random
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree
from jaxsamplers.smc import keys, resampling
from jaxsamplers.smc.model import Dynamics


class Sweep(NamedTuple):
    """The last time is kept apart from the others, which spares a copy of the whole history."""

    history: PyTree  # the states at every time but the last
    parents: Array  # parents[t, i] is the slot at time t that particle i at time t + 1 came from
    last: PyTree
    weights: Array  # normalised, at the last time
    log_increments: Array  # the log of the mean potential at each time
    log_potentials: Any  # at each time, if asked for

    @property
    def log_evidence(self) -> Array:
        """Equation 29. It is -inf if every particle died, and NaN if a potential was NaN or +inf before that."""
        first = self.log_increments[jnp.argmin(jnp.isfinite(self.log_increments))]
        return jnp.where(jnp.isfinite(first), self.log_increments.sum(), first)

    @property
    def undefined_at(self) -> Array:
        """The first time with a NaN or +inf potential, or -1."""
        return jnp.where(jnp.isnan(self.log_evidence), jnp.argmin(jnp.isfinite(self.log_increments)), -1)

    def paths(self, slots: Array) -> PyTree:
        """The lineages of these final slots (equation 19), with time as the first axis."""

        def back(slots: Array, time: Array) -> tuple[Array, PyTree]:
            slots = self.parents[time, slots]
            return slots, jax.tree.map(lambda leaf: leaf[time, slots], self.history)

        ends = jax.tree.map(lambda leaf: leaf[slots][None], self.last)
        if not len(self.parents):
            return ends
        earlier = lax.scan(back, slots, lax.iota(np.int32, len(self.parents)), reverse=True)[1]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier, ends)

    def pick(self, key: Array) -> PyTree:
        """Algorithm 8."""
        return self.paths(resampling.draw(key, self.weights, 1)[0])


def sweep(key: Array, model: Dynamics, size: int, reference: PyTree = None, *, keep_potentials: bool = False) -> Sweep:
    """Run `size` particles: the particle filter, or conditional SMC if there is a reference path."""
    pinned = lax.iota(np.int32, size) == 0

    def hold(time: Any, states: PyTree) -> PyTree:
        def put(path: Array, leaf: Array) -> Array:
            return jnp.where(pinned.reshape(-1, *(1,) * (leaf.ndim - 1)), path[time], leaf)

        return states if reference is None else jax.tree.map(put, reference, states)

    def weigh(time: Any, states: PyTree) -> tuple[Array, Array, Any]:
        log_potentials = jax.vmap(model.log_potential, (None, 0))(time, states)
        return *resampling.normalise(log_potentials), log_potentials if keep_potentials else None

    def advance(states: PyTree, inputs: tuple[Array, Array, Array]) -> tuple[PyTree, Any]:
        time, parent_key, move_key = inputs
        weights, log_increment, log_potentials = weigh(time, states)
        parents = resampling.draw(parent_key, weights, size)
        if reference is not None:
            parents = jnp.where(pinned, 0, parents)
        chosen = jax.tree.map(lambda leaf: resampling.take(leaf, parents), states)
        moved = jax.vmap(model.transition, (0, None, 0))(keys.spread(move_key, size), time + 1, chosen)
        return hold(time + 1, moved), (states, parents, (log_increment, log_potentials))

    steps = model.horizon - 1
    all_keys = random.split(key, 2 * steps + 1)
    first = hold(0, jax.vmap(model.initial)(keys.spread(all_keys[-1], size)))
    inputs = (lax.iota(np.int32, steps), all_keys[:steps], all_keys[steps:-1])
    last, (history, parents, weighed) = lax.scan(advance, first, inputs)
    weights, *final = weigh(jnp.int32(steps), last)
    return Sweep(history, parents, last, weights, *append(weighed, tuple(final)))


def append(history: PyTree, last: PyTree) -> PyTree:
    """Add one more time to arrays over time."""
    return jax.tree.map(lambda earlier, final: jnp.concatenate([earlier, final[None]]), history, last)


def check(log_increments: Any, size: int) -> None:
    """Raise if a finished sweep met a NaN potential or lost every particle."""
    log_increments = np.asarray(log_increments)
    time = int(np.argmin(np.isfinite(log_increments)))
    if log_increments[time] == -np.inf:
        raise SamplingError(
            f"All {size:,} particles died at time {time}: log_potential was -inf at every one. Check the model and "
            "its data at that time, use more particles, or guide the transition towards the states that survive."
        )
    if not np.isfinite(log_increments[time]):
        refuse_undefined(time)


def refuse_undefined(time: float) -> NoReturn:
    raise SamplingError(
        f"log_potential was NaN or +inf at time {time:.0f}. Check the data and the states at that time, and "
        "return -inf where a state is impossible."
    )
