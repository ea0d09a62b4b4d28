"""A block of independent replicates from the proposal, and their sums.

Behind a close map a replicate is one importance-weighted draw. Otherwise it is annealed to the posterior (Neal 2001),
and then makes a tour of a fixed number of HMC transitions, whose points all carry its weight. These are the two ends
of `restore/jumps/annealed.py`, at which every replicate has the same length, and so data sets can keep in step.
"""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.adaptation import chains
from jaxsamplers.adaptation.coverage import bulk
from jaxsamplers.adaptation.proposal import Evaluated, Posterior, Proposal
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree, select
from jaxsamplers.targets.family import Family

_LANES = 64  # draws that are evaluated at once


class Block(NamedTuple):
    """Replicate i has the weight W = exp(log weight - log_scale), and the total F = W (its mean of f - centre)."""

    replicates: Any
    log_scale: Any
    weight: Any  # Σ W
    weight_squared: Any  # Σ W²
    centre: Any  # the weighted mean of f, but for rounding
    total: Any  # Σ F
    total_squared: Any  # Σ F²
    cross: Any  # Σ F W
    square: Any  # Σ W (its mean of (f - centre)²)
    largest: Any  # max |F|
    undefined: Any  # evaluations near the mass that were NaN
    faults: Any  # those that were +inf, or trajectories that diverged


class Draws(NamedTuple):
    """Chosen by weight, with replacement. Each array has a row for each."""

    positions: Any
    values: Any
    owners: Any  # the replicate behind each


def _tally(
    posterior: Posterior, positions: Array, log_weights: Array, uniforms: Array, *counts: Array
) -> tuple[Block, Draws]:
    """`positions` has an axis of coordinates, one for a replicate's points and one for the replicates."""
    chex.assert_shape(positions, (posterior.family.layout.size, None, len(log_weights)))
    (size, span, count), log_scale = positions.shape, jnp.maximum(log_weights.max(), -1e29)
    weights, positions = jnp.exp(log_weights - log_scale), positions.reshape(size, -1)
    values = posterior.values(positions)
    weighted = jnp.where(weights > 0, values.reshape(-1, span, count), 0)
    # About one of the values, a constant has sums that are exactly 0.
    centre = weighted[:, 0, weights.argmax()]
    centre += (weighted - centre[:, None, None]).mean(axis=1) @ weights / jnp.maximum(weights.sum(), 1)
    offsets = weighted - centre[:, None, None]
    totals, squares = weights * offsets.mean(axis=1), (offsets**2).mean(axis=1)
    sums = totals.sum(axis=1), jnp.sum(totals**2, axis=1), totals @ weights, squares @ weights, abs(totals).max(axis=1)
    block = Block(jnp.int32(count), log_scale, weights.sum(), weights @ weights, centre, *sums, *counts)

    owners = _inverse_distribution(weights, uniforms[0])
    chosen = (uniforms[1] * span).astype(np.int32) * count + owners
    return block, Draws(positions[:, chosen].T, values[:, chosen].T, owners)


def _inverse_distribution(weights: Array, uniforms: Array) -> Array:
    """The index that each uniform chooses. Two short searches cost less than a running sum and a long one."""

    def search(rows: Array, at: Array) -> tuple[Array, Array]:
        edges = rows @ np.tri(rows.shape[-1], dtype=rows.dtype).T
        below = edges < at[:, None] * edges[:, -1:]
        before, through = jnp.where(below, edges, 0).max(axis=1), jnp.where(below, jnp.inf, edges).min(axis=1)
        within = (at * edges[:, -1] - before) / (through - before)
        return below.sum(axis=1, dtype=np.int32), jnp.clip(within, 1e-6, 1)

    table = weights.reshape(1 << int(math.log2(len(weights))) // 2, -1)
    row, rest = search(table.sum(axis=1)[None], uniforms)
    return row * table.shape[1] + search(table[row], rest)[0]


def _uniforms(words: Array, slots: Array) -> Array:
    return random.to_uniform(random.bits(random.from_words(~words[0], words[1]), 2 * len(slots))).reshape(2, -1)


def importance(family: Family, data: PyTree, proposal: Proposal, words: Array, slots: Array) -> tuple[Block, Draws]:
    """`slots` has an entry for each draw that is wanted. The log weights leave out log |root|."""
    posterior, size = Posterior(family, data, proposal), family.layout.size
    points = proposal.draw(words, SETTINGS.batch.block)
    seen = jax.lax.map(posterior.log_pullbacks, points.reshape(size, -1, _LANES).swapaxes(0, 1))
    log_pullbacks, positions, values = map(chains.as_columns, seen)
    squares = jnp.sum(points * points, axis=0)
    undefined = jnp.sum(jnp.isnan(values) & (squares < 2 * bulk(size)))
    log_weights = log_pullbacks - proposal.log_density(points)
    return _tally(
        posterior, positions[:, None], log_weights, _uniforms(words, slots), undefined, jnp.sum(values == np.inf)
    )


def annealed(
    family: Family, data: PyTree, proposal: Proposal, kernel: chains.Chains, levels: Array, words: Array, slots: Array
) -> tuple[Block, Draws]:
    """A replicate for each of the kernel's chains, through β = (k / levels)^1.5 for k from 0 to `levels`."""
    settings = SETTINGS.batch
    posterior, (size, count), span = Posterior(family, data, proposal), kernel.positions.shape, settings.transitions

    def beta(level: Array) -> Array:
        return jnp.minimum(level / levels, 1).astype(kernel.steps.dtype) ** 1.5

    def transition(level: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        old, log_weights, tour, undefined, diverged = state
        momentum, uniform, jitter = chains.noise(words, 1 + level, (size, count))
        # The shortest steps are made far shorter. Those free a chain from a wall, and diverge only in a neck.
        cautious = jitter < settings.jitter + settings.cautious * (1 - settings.jitter)
        jitter = jnp.where(cautious, jitter / 3, jitter)
        step, leapfrogs = jnp.where(level == 0, 0.0, kernel.steps * jitter), jnp.where(level == 0, 1, kernel.leapfrogs)
        end, error = chains.trajectory(posterior, old, momentum, step, leapfrogs, beta(level))
        new: Evaluated = select((level == 0) | (uniform < jnp.exp(-error)), end, old)
        ratios = new.log_pullback - proposal.log_density(new.point)
        touring = (level >= levels) & (log_weights > -np.inf)
        return (
            new,
            log_weights + jnp.where(level < levels, (beta(level + 1) - beta(level)) * ratios, 0),
            tour.at[:, jnp.maximum(level - levels, 0)].set(new.position),
            undefined + jnp.sum(touring & jnp.isnan(end.logdensity) & (jnp.sum(end.point**2, axis=0) < 2 * bulk(size))),
            diverged + jnp.sum(touring & (error > settings.diverged) & (end.logdensity != -np.inf) & cautious),
        )

    start = chains.unevaluated(proposal.draw(words, count))
    none = jnp.sum(jnp.zeros(1, bool))
    state = start, start.log_pullback, jnp.zeros((size, span, count), start.point.dtype), none, none
    _, log_weights, tour, *counts = jax.lax.fori_loop(0, levels + span, transition, state)
    return _tally(posterior, tour, log_weights, _uniforms(words, slots), *counts)
