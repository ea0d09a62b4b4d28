"""Large pilot filters. They give ψ (Lee, Doucet and Łatuszyński 2014, section 5.6), and paths to test β at.

A reference path keeps conditional SMC from the atom in so far as its states outweigh the other particles, now
and through their descendants. So the paths to test are spliced from the states that do so most.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree
from jaxsamplers.perfect.paths.memory import Budget
from jaxsamplers.smc import keys, resampling, sweep
from jaxsamplers.smc.model import Model

FIRST_SIZE = 8192
MOST_SIZE = 2**20
_GROWTH = 8
_RUNS = 4
_CANDIDATES = 16
_ROLLOUTS = 64
_LOOKAHEAD = 3


class Findings(NamedTuple):
    """Of one filter, or of several on a leading axis."""

    log_increments: Any
    peaks: Any  # the largest potential at each time, over their mean
    typical: PyTree
    likeliest: PyTree  # of several typical paths, the one with the largest product of potentials
    greedy: PyTree  # at each time, the state of largest potential
    farsighted: PyTree  # at each time, the state of largest potential over the next few times too


class Survey(NamedTuple):
    size: int
    log_psi: np.ndarray
    difficulty: float  # the sum of the peaks: about as many particles as can outweigh a bad reference path
    stand_in: PyTree
    references: PyTree  # on a leading axis
    doubt: str | None  # why even the largest filter could not be trusted

    @property
    def problem(self) -> str:
        """The doubt in full, with its cure."""
        return (
            f"Even with {self.size:,} particles, {self.doubt}, so the pilot filters may have missed part of the "
            "law and no beta can be vouched for. Guide the transition towards the data and adjust log_potential to "
            "match, check that the potentials are bounded, or raise memory_budget."
        )


def _promise(key: Array, model: Model, rollouts: int, time: Array, states: PyTree) -> Array:
    """For each state, the log of its potential times the sum, over rollouts, of the next few potentials' product."""
    states = jax.tree.map(lambda leaf: jnp.repeat(leaf, rollouts, axis=0), states)
    weigh = jax.vmap(model.log_potential, (None, 0))

    def ahead(carry: tuple[PyTree, Array], inputs: tuple[Array, Array]) -> tuple[tuple[PyTree, Array], None]:
        (states, total), (key, later) = carry, inputs
        within = jnp.minimum(later, model.horizon - 1)
        states = jax.vmap(model.transition, (0, None, 0))(keys.spread(key, len(total)), within, states)
        return (states, total + jnp.where(later == within, weigh(within, states), 0.0)), None

    inputs = (random.split(key, _LOOKAHEAD), time + 1 + lax.iota(np.int32, _LOOKAHEAD))
    total = lax.scan(ahead, (states, weigh(time, states)), inputs)[0][1]
    return logsumexp(jnp.where(jnp.isfinite(total), total, -jnp.inf).reshape(-1, rollouts), axis=1)


@jax.jit(static_argnums=2)
def _scout(key: Array, model: Model, size: int) -> Findings:
    sweep_key, pick_key, rollout_key = random.split(key, 3)
    run, times = sweep.sweep(sweep_key, model, size, keep_potentials=True), lax.iota(np.int32, model.horizon)
    best = run.log_potentials.argmax(axis=1)
    greedy = jax.tree.map(lambda leaf: leaf[times, best], sweep.append(run.history, run.last))
    typical = run.paths(resampling.draw(pick_key, run.weights, _CANDIDATES - 1))
    candidates = jax.tree.map(lambda some, one: jnp.concatenate([some, one[:, None]], axis=1), typical, greedy)

    def judge(inputs: tuple[Array, Array, PyTree]) -> tuple[Array, Array]:
        key, time, states = inputs
        promise = _promise(key, model, max(1, min(_ROLLOUTS, size // _CANDIDATES)), time, states)
        return promise.argmax(), jax.vmap(model.log_potential, (None, 0))(time, states)

    chosen, log_potentials = lax.map(judge, (random.split(rollout_key, model.horizon), times, candidates))
    likeliest = log_potentials[:, :-1].sum(axis=0).argmax()
    return Findings(
        run.log_increments,
        jnp.exp(log_potentials[:, -1] - run.log_increments),
        jax.tree.map(lambda leaf: leaf[:, 0], candidates),
        jax.tree.map(lambda leaf: leaf[:, likeliest], candidates),
        greedy,
        jax.tree.map(lambda leaf: leaf[times, chosen], candidates),
    )


def rarest(size: int) -> int:
    """Filters of this size have a chance of 95% to see a state that one particle in this many enters."""
    return _RUNS * size // 3


def _doubt(found: Findings, peaks: np.ndarray, size: int, lenience: float) -> str | None:
    """Why filters of this size may have missed part of the law."""
    if peaks.max() > lenience * size / 64:
        return f"one particle held {peaks.max() / size:.0%} of the weight at time {peaks.argmax()}"
    spread = found.log_increments.sum(axis=1, dtype=np.float64).std(ddof=1)
    if spread > 0.5 * math.sqrt(lenience) or peaks.sum() > lenience * size / 8:
        return f"the weights were uneven over the whole horizon, and the log-evidence varied by {spread:.2g}"
    return None


def survey(rng: np.random.Generator, model: Model, size: int, budget: Budget) -> Survey:
    """Run a few filters, of `size` particles and then of more until they agree or memory runs out."""
    most = min(budget.most_particles, max(size, MOST_SIZE))
    size, seen = min(size, most), []
    while True:  # the size grows to `most`
        runs = jax.device_get([_scout(random.host_key(rng), model, size) for _ in range(_RUNS)])
        for run in runs:
            if size == most or np.isnan(_first_fault(run.log_increments)):
                sweep.check(run.log_increments, size)
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
        # A heavy state counts if any filter of any size has seen it.
        seen += [run for run in runs if np.isfinite(run.log_increments).all()]
        if np.isfinite(found.log_increments).all():
            heights = np.array([np.log(run.peaks) + run.log_increments for run in seen])
            log_psi = np.logaddexp.reduce(found.log_increments, axis=0) - math.log(_RUNS)
            peaks = np.exp(heights.max(axis=0) - log_psi)
        if size == most or (np.isfinite(found.log_increments).all() and not _doubt(found, peaks, size, 1)):
            break
        size = min(_GROWTH * size, most)
    times = np.arange(model.horizon)
    heaviest = jax.tree.map(
        lambda *paths: np.stack(paths)[heights.argmax(axis=0), times], *(run.greedy for run in seen)
    )
    references = jax.tree.map(
        lambda far, heavy, likely: np.concatenate([far, heavy[None], likely[2:]]),
        *(found.farsighted, heaviest, found.likeliest),
    )
    return Survey(size, log_psi, float(peaks.sum()), runs[0].typical, references, _doubt(found, peaks, size, 4))


def _first_fault(log_increments: np.ndarray) -> float:
    return log_increments[np.argmin(np.isfinite(log_increments))]
