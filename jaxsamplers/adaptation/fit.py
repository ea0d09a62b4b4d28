"""Fitting the proposal to one round of the chains' draws and gradients."""

import dataclasses
import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.adaptation import coverage
from jaxsamplers.adaptation.chains import Chains, Walk, as_columns
from jaxsamplers.adaptation.proposal import Posterior, Proposal, log_t
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.base.trees import PyTree, select
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.maps import centring
from jaxsamplers.maps.affine import Affine, Restraint
from jaxsamplers.maps.non_centring import NonCentring
from jaxsamplers.maps.readings import Folded, readings
from jaxsamplers.maps.sample import Sample
from jaxsamplers.targets.family import Family


class Progress(NamedTuple):
    """What a round showed. The log ratios are the log pullback less log t, behind the new map."""

    settled: Any  # The chains mixed, all in one region, and the old map was already close.
    ceiling: Any  # the highest log ratio that the map covers
    level: Any  # a log-density that nearly all draws are above
    spread: Any  # the standard deviation of the log ratios
    log_mean_weight: Any  # over the whole proposal, and not its t alone


def _behind_non_centring(
    non_centring: NonCentring, positions: Array, gradients: Array, kept: Array
) -> tuple[NonCentring, Folded]:
    """The layer fitted again, and the draws behind it. The loop of two turns compiles the model's priors once."""

    def typical(rows: Array) -> Array:
        return jnp.exp(jnp.log(jnp.where(kept[:, None], rows, 1)).sum(axis=0) / kept.sum())

    def turn(fields: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Any, Folded]]:
        folded = map_lanes(
            dataclasses.replace(non_centring, precision=fields[0], information=fields[1]).fold, positions, gradients
        )
        rows = Folded(*(jnp.where(kept, part, 0).T for part in folded))
        return readings(rows, typical, jnp), (fields, folded)

    turns = jax.lax.scan(turn, (non_centring.precision, non_centring.information), length=2)[1]
    (precision, information), folded = jax.tree.map(lambda leaf: leaf[1], turns)
    return dataclasses.replace(non_centring, precision=precision, information=information), folded


def _affine(points: Array, gradients: Array, kept: Array, reach: Array) -> tuple[Array, Array, Array]:
    """The shift of the affine layer, its matrix, and the inverse of that."""
    restraint = Restraint((1 / reach**2, reach), SETTINGS.batch.ridge, hold_out=False)
    weights = kept / jnp.mean(kept, dtype=points.dtype)
    affine = Affine.fit(Sample(points.T, gradients.T), None, weights, restraint, jnp)
    eye = jnp.eye(len(points), dtype=points.dtype)
    return affine.shift, affine.scale[:, None] * affine.turn_rows(eye), affine.turn_rows(eye, -1) / affine.scale


def _unmixed(points: Array, chains: Array) -> Array:
    """The greatest share of a coordinate's variance that lies between the means of the chosen chains."""
    points = jnp.where(chains, points.reshape(len(points), -1, len(chains)), 0)
    centred = jnp.where(chains, points - points.mean(axis=1).sum(axis=1)[:, None, None] / chains.sum(), 0)
    return jnp.max(jnp.sum(centred.mean(axis=1) ** 2, axis=1) / jnp.sum((centred**2).mean(axis=1), axis=1))


def _regrouped(chains: Chains, alive: Array, mixed: Array) -> Chains:
    """Each chain that is not `alive` moves to one that is. All get one step size, and a trajectory to suit it."""
    lanes = jnp.arange(len(alive))
    rank = jnp.sum(alive & (lanes < lanes[:, None]), axis=1)
    sources = jnp.argmax(alive & (rank == lanes[:, None] % jnp.maximum(alive.sum(), 1)), axis=1)
    step = jnp.exp(jnp.sum(jnp.where(alive, jnp.log(chains.steps), 0)) / alive.sum())
    step = jnp.where(mixed, jnp.minimum(step, 1.2), jnp.clip(jnp.sqrt(step), 0.2, 1))
    leapfrogs = jnp.clip(
        jnp.round(SETTINGS.batch.length / step * jnp.where(mixed, 1.1, 1.0)), *SETTINGS.batch.leapfrogs
    )
    positions = chains.positions[:, jnp.where(alive, lanes, sources)]
    return Chains(positions, jnp.full_like(chains.steps, step), leapfrogs.astype(np.int32))


def refit(
    family: Family, data: PyTree, old: Proposal, chains: Chains, walk: Walk, number: Array
) -> tuple[Proposal, Chains, Progress]:
    """Draws far below the best chain are left out. If no map can be fitted, the old one stays.

    The higher the round's `number`, the less is asked of it, since a map that has not become close by then never will.
    """
    settings = SETTINGS.batch
    chex.assert_shape([walk.positions, walk.gradients], (settings.transitions, *chains.positions.shape))
    size, non_centring = family.layout.size, Posterior(family, data, old).non_centring
    level = walk.log_pullbacks[settings.transitions // 2 :].mean(axis=0).max()
    high = (walk.log_pullbacks > level - 8 - size / 2 - 3 * math.sqrt(size)) & jnp.isfinite(walk.gradients).all(axis=1)
    kept, points, gradients, log_pullbacks = map(as_columns, (high, walk.positions, walk.gradients, walk.logdensities))
    new = old
    if non_centring is not None:
        non_centring, folded = _behind_non_centring(non_centring, points, gradients, kept)
        new = old._replace(precision=non_centring.precision, information=non_centring.information)
        points, gradients, log_pullbacks = folded.point, folded.gradient, log_pullbacks + folded.log_jacobian
        kept &= jnp.isfinite(points + gradients).all(axis=0)
    if old.centring is not None:
        new = new._replace(centring=(layer := centring.fit(family, points, gradients, kept)))
        points, gradients, log_jacobian = layer.pull(points, gradients)
        log_pullbacks += log_jacobian

    # The old map whitens the draws first, so that each round resolves correlations that the last could not.
    points = jnp.where(kept, old.inverse @ (points - old.shift[:, None]), 0)
    gradients, weights = jnp.where(kept, old.root.T @ gradients, 0), kept / kept.sum()
    mixed = (_unmixed(points, high.all(axis=0)) < settings.unmixed * (1 + number / 50)) & (kept.mean() > 0.9)
    # A CPU's batched matrix routines can deadlock on several devices.
    affine = jax.custom_batching.sequential_vmap(_affine) if jax.default_backend() == "cpu" else _affine
    shift, root, inverse = affine(points, gradients, kept, jnp.where(mixed, *settings.reach[::-1]))
    points, gradients = inverse @ (points - shift[:, None]), root.T @ gradients
    squares = jnp.sum(points * points, axis=0)
    # Where the target is skewed the gradients give too narrow a map, which importance weights would pay for.
    width = jnp.where(mixed, jnp.sqrt(jnp.clip(squares @ weights / size, 1, 2)), 1)
    new = new._replace(
        shift=old.shift + old.root @ shift, root=width * old.root @ root, inverse=inverse @ old.inverse / width
    )
    # z + gradient is 0 for a standard normal. The lines along which it is largest get most of the Laplace parts.
    misfits = ((new.lines.T @ (points + gradients)) ** 2 @ weights) ** 2 + 1e-12
    new = new._replace(shares=0.8 * misfits / misfits.sum() + 0.2 / size)
    chex.assert_trees_all_equal_shapes(new, old)
    sound = jnp.all(jnp.array([jnp.isfinite(part).all() for part in jax.tree.leaves(new)]))

    def moments(ratios: Array) -> tuple[Array, Array]:
        mean = jnp.where(kept, ratios, 0) @ weights
        return mean, jnp.sqrt(jnp.where(kept, ratios - mean, 0) ** 2 @ weights)

    ratios = jnp.where(kept, log_pullbacks - log_t(squares / width**2, size), -jnp.inf)
    (mean, spread), before = moments(ratios), moments(as_columns(walk.log_pullbacks - log_t(walk.squares, size)))[1]
    usual, scatter = moments(log_pullbacks)
    close = before < settings.gain[0] * spread + settings.gain[1] * (1 + number)
    progress = Progress(
        mixed & close & sound & high[-1].all(),
        coverage.ceiling(mean, spread),
        usual - 3 * scatter,
        spread,
        jax.nn.logsumexp(jnp.where(kept, log_pullbacks - new.log_density(points / width), -jnp.inf))
        - jnp.log(kept.sum()),
    )
    return select(sound, new, old), select(sound, _regrouped(chains, high[-1], mixed), chains), progress
