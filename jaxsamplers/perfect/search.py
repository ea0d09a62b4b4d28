"""β for any kernel with an atom: Lee, Doucet and Łatuszyński (2014), section 6.1.

A stochastic search for the state of least p(x), the chance of reaching the atom. Chains from the atom give a
population of states. In each round the half that reach the atom least are kept, with one successor of each. The
survivors then race, and the last is measured afresh, so that having been chosen does not bias its estimate.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import betaincinv

from jaxsamplers.base import checks, random
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, float_dtype, select
from jaxsamplers.perfect import bounds
from jaxsamplers.perfect.atoms import AtomicKernel, Move

_STATES, _HEAVY_STATES = 256, 16  # powers of _CULL
_CULL = 4  # a stage of the race keeps one state in so many
_ROUNDS = 8
_HEADS = 16  # for each state in a round, on average. One with half the chance of the rest then loses 1 round in 100.
_BATCH = 16  # transitions from each state in one compiled call
_DOUBT = 1e-3  # the chance that a confidence limit is wrong
_MOST_PHASES = 2**24  # in one transition
_ELEMENTS = 2**20  # in the largest array, over the states that run at once


class Pilot(NamedTuple):
    least_chance: Any  # the estimate of p at the worst state found
    transitions: Any  # the cost of the search


@dataclasses.dataclass(frozen=True)
class _Counts:
    counters: dict[str, float]
    maxima: dict[str, float]


class _Tally(NamedTuple):
    start: PyTree  # of the next transition
    successor: PyTree  # the last state reached that is not the atom
    heads: Any
    unfinished: Any
    counters: dict[str, Any]
    maxima: dict[str, Any]


class _Flips(NamedTuple):
    heads: np.ndarray
    flips: int  # from each state
    successors: PyTree


def _transition(key: Array, kernel: AtomicKernel, follow: Array, tally: _Tally) -> _Tally:
    """One more flip. The next starts from where it ends if `follow`, and otherwise from the same state."""

    def phase(carry: tuple[Array, Move, Array]) -> tuple[Array, Move, Array]:
        (key, step_key), old = random.split(carry[0]), carry[1]
        move = kernel.step(step_key, old.state)
        counters = {name: total + move.counters[name] for name, total in old.counters.items()}
        maxima = {name: jnp.maximum(most, move.maxima[name]).astype(most.dtype) for name, most in old.maxima.items()}
        return key, Move(move.state, move.at_atom, jnp.asarray(move.complete), 0, counters, maxima), carry[2] + 1

    first = key, Move(tally.start, jnp.bool_(False), jnp.bool_(False), 0, tally.counters, tally.maxima), jnp.int32(0)
    move = lax.while_loop(lambda carry: ~carry[1].complete & (carry[2] < _MOST_PHASES), phase, first)[1]
    return _Tally(
        select(follow, move.state, tally.start),
        select(move.at_atom, tally.successor, move.state),
        tally.heads + move.at_atom,
        tally.unfinished | ~move.complete,
        dict(move.counters),
        dict(move.maxima),
    )


@jax.jit
def _batch(key: Array, kernel: AtomicKernel, follow: Array, starts: PyTree, successors: PyTree) -> _Tally:
    def one(inputs: tuple[Array, PyTree, PyTree]) -> _Tally:
        key, start, successor = inputs
        move, zero = jax.eval_shape(kernel.step, key, start), jnp.zeros((), float_dtype())
        counts = dict.fromkeys(move.counters, zero), dict.fromkeys(move.maxima, zero - jnp.inf)
        first = _Tally(start, successor, jnp.int32(0), jnp.bool_(False), *counts)
        return lax.scan(
            lambda old, key: (_transition(key, kernel, follow, old), None), first, random.split(key, _BATCH)
        )[0]

    count = _size(starts)
    lanes = min(count, 1 << max(_ELEMENTS // kernel.traits.footprint, 1).bit_length() - 1)
    return lax.map(one, (random.split(key, count), starts, successors), batch_size=lanes if lanes > 1 else None)


def _size(states: PyTree) -> int:
    return len(jax.tree.leaves(states)[0])


def _rows(states: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], states)


def _joined(*states: PyTree) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *states)


def _flip(rng: np.random.Generator, kernel: AtomicKernel, states: PyTree, *, follow: bool = False) -> _Flips:
    """Run transitions from each state until enough have reached the atom, or too few can."""
    count, needed = _size(states), bounds.LEAST_BETA / bounds.MARGIN
    heads, successors = np.zeros(count, int), states
    for flips in range(_BATCH, int(_HEADS / needed) + 1, _BATCH):
        tally = jax.device_get(_batch(random.host_key(rng), kernel, np.bool_(follow), states, successors))
        counters = {name: float(values.sum()) for name, values in tally.counters.items()}
        kernel.check(_Counts(counters, {name: float(values.max()) for name, values in tally.maxima.items()}))
        if tally.unfinished.any():
            raise SamplingError(f"One transition took more than {_MOST_PHASES:,} steps: shorten it, or give beta")
        heads, states, successors = heads + tally.heads, tally.start, tally.successor
        total = heads.sum()
        if total >= _HEADS * count:
            return _Flips(heads, flips, successors)
        if betaincinv(total + 1, flips * count - total, 1 - _DOUBT) < needed:
            break
    raise SamplingError(
        f"From some states the kernel reaches its atom too seldom to measure or to afford ({total:,} of "
        f"{flips * count:,} tries), so no beta can be vouched for. Use perfect.tours, which needs none, or "
        f"{kernel.traits.remedy}."
    )


@conventions()
def estimate_beta(key: Array, kernel: AtomicKernel) -> tuple[float, Pilot]:
    """Half a lower confidence limit for the chance of reaching the atom from the worst state that can be found."""
    if checks.is_traced((key, kernel)) or checks.is_staging():
        raise TypeError("The search for beta runs on the host: give beta, or build the sampler outside jit and vmap")
    rng, count = random.generator(checks.key(key)), _HEAVY_STATES if kernel.traits.heavy else _STATES
    suspects = jax.device_get(kernel.suspects())
    found = _flip(rng, kernel, _rows(suspects, np.arange(count) % _size(suspects)), follow=True)
    states, flips = found.successors, found.flips
    # The suspects join every round, since a successor is never the atom and may never be any of them.
    for _ in range(_ROUNDS):
        states = _rows(_joined(suspects, states), slice(count))
        found = _flip(rng, kernel, states)
        worst, flips = np.argsort(found.heads, kind="stable")[: count // 2], flips + found.flips
        pairs = np.arange(count).reshape(2, -1).T.ravel()  # worst first, so that the suspects displace the best
        states = _rows(_joined(_rows(states, worst), _rows(found.successors, worst)), pairs)
    states = _rows(_joined(suspects, states), slice(count))
    while True:  # the states dwindle to one
        size = _size(states)
        found = _flip(rng, kernel, _rows(states, np.arange(count) % size))
        heads, flips = found.heads.reshape(-1, size).sum(axis=0), flips + found.flips
        if size == 1:
            break
        states = _rows(states, np.argsort(heads, kind="stable")[: size // _CULL])
    tries = found.flips * count
    lower = betaincinv(heads[0], tries - heads[0] + 1, _DOUBT)
    return float(f"{bounds.MARGIN * lower:.2g}"), Pilot(heads[0] / tries, flips * count)
