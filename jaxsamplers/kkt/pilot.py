"""Choosing a level set from a pilot run of the base kernel."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree, as_float
from jaxsamplers.engine.batches import collect
from jaxsamplers.engine.lanes import Job
from jaxsamplers.kernels.random_walk import rwm
from jaxsamplers.kkt.chains import Chains
from jaxsamplers.kkt.markov_builder import assemble
from jaxsamplers.kkt.regions import LevelSet, Region, level_set, survey_rows
from jaxsamplers.targets import support

_ANCHORS = 64
_TAIL_DRAWS = 200  # wanted on the rarer side of the level
_FEWEST_TAIL_DRAWS = 10
_MAX_DRAWS = 100_000
_BATCH = 256


class Level(NamedTuple):
    """A level, its level set, and positions in that set on a leading axis, as `markov` takes for `anchors`."""

    level: float
    region: Region
    anchors: PyTree


def plain_chains(
    logdensity: Callable[..., Any],
    kernel: Any,
    initial_position: PyTree,
    num_steps: int,
    burn_in: int,
    starts: PyTree = None,
    args: tuple[Any, ...] = (),
) -> Chains:
    """Chains of the base kernel alone: the region is empty."""
    nowhere = LevelSet(as_float(-np.inf))
    return assemble(logdensity, kernel, rwm(1.0), nowhere, initial_position, num_steps, burn_in, None, starts, args)


def pick_level(
    key: jax.Array,
    logdensity: Callable[..., Any],
    kernel: Any,
    initial_position: PyTree,
    *,
    share: float,
    num_steps: int = 500,
    num_chains: int = 64,
    starts: PyTree = None,
    args: tuple[Any, ...] = (),
) -> Level:
    """The level set that makes about `share` of the steps teleports, as `(level, region, anchors)`.

    That share is the region's probability, so the level is a quantile of the log-density along chains of the base
    kernel. Every level is valid: a pilot that is too short or misses a mode only gets the share wrong.

    Args:
        key: a JAX random key.
        logdensity, kernel, initial_position, starts, args: as `markov` takes them.
        share: the wanted share of teleports, between 0 and 1.
        num_steps: the states that each chain of the pilot gives, after a burn-in of as many.
        num_chains: the chains in the pilot.
    """
    key, share = checks.key(key), checks.finite("share", share)
    if not 0 < share < 1:
        raise ValueError(f"share must lie strictly between 0 and 1, not {share:g}")
    num_steps, num_chains = checks.count("num_steps", num_steps, 2), checks.count("num_chains", num_chains)
    rarer = min(share, 1 - share)
    num_draws = min(max(math.ceil(_TAIL_DRAWS / rarer), 4000), _MAX_DRAWS, num_steps * num_chains)
    if num_draws * rarer < _FEWEST_TAIL_DRAWS:
        raise ValueError(
            f"{num_draws:,} draws are too few to find a share of {share:g}: raise num_steps or num_chains, or "
            f"choose a share at least {_FEWEST_TAIL_DRAWS / _MAX_DRAWS:g} from 0 and 1"
        )
    sampler = plain_chains(logdensity, kernel, initial_position, num_steps, num_steps, starts, args)
    layout = sampler.target.layout
    harvest = collect(key, Job(sampler, None), num_chains, num_draws=num_draws, centre=np.zeros(layout.size))
    support.check(harvest.sums.counters)
    points = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(harvest.draws)], axis=1)
    batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, layout.size))
    sites = (survey_rows(sampler.target, sampler.region, batch, False) for batch in batches)
    values = np.concatenate([site.evaluation.logdensity for site in sites])[: len(points)]

    level = float(np.quantile(values, share))
    # Another compiled program may round a log-density differently, so anchors keep clear of the level.
    inside = np.flatnonzero(values < level - 8 * np.finfo(values.dtype).eps * max(abs(level), 1))
    if not len(inside):
        raise SamplingError(
            f"No level gives a share of {share:g}: the pilot's log-density was {level:g} in at least that share of its "
            "states, and never lower. Tune the kernel if it did not move, or give a flat target a region by position."
        )
    chosen = inside[np.linspace(0, len(inside) - 1, _ANCHORS).astype(int)]
    return Level(level, level_set(level), layout.unflatten(points[chosen]))
