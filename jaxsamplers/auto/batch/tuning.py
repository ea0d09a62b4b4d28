"""Rounds of chains and fits, until each data set of a wave has a proposal."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.adaptation.chains import Chains, explore
from jaxsamplers.adaptation.fit import Progress, refit
from jaxsamplers.adaptation.proposal import Proposal
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch.launching import Launcher, put_rows, rows_of
from jaxsamplers.auto.batch.starts import Starts
from jaxsamplers.base.trees import as_float


class Tuned(NamedTuple):
    """Each array has a leading axis for the data sets."""

    proposal: Proposal
    chains: Chains
    progress: Progress
    logdensities: Any  # at the chains' positions, or NaN for one that has just been moved
    evaluations: Any


def words(rng: np.random.Generator, count: int) -> np.ndarray:
    """The two words of a key for each data set."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def cost(chains: Chains) -> np.ndarray:
    """The evaluations of one round."""
    return np.asarray(chains.steps.shape[1] * (1 + SETTINGS.transitions * chains.leapfrogs))


def by_length(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A chunk takes as long as its slowest data set, so like ones are put together."""
    return rows[np.argsort(lengths[rows], kind="stable")]


def tune(launch: Launcher, starts: Starts, rng: np.random.Generator) -> Tuned:
    count, size = len(launch.data[0]), launch.family.layout.size
    lanes, walk, fit = SETTINGS.chains(size), launch.program(explore), launch.program(refit)

    def one_round(data: Any, proposal: Proposal, chains: Chains, climbing: Any, key: Any) -> tuple[Any, ...]:
        chains, seen = walk(data, proposal, chains, climbing, key)
        return *fit(data, proposal, chains, seen), seen.logdensities

    chains = Chains(starts.first(rng, count, lanes), as_float(np.full((count, lanes), 0.5)), np.full(count, 2, np.int32))
    progress = Progress(np.zeros(count, bool), *np.zeros((3, count)))
    tuned = Tuned(Proposal.identity(count, size), chains, progress, np.zeros((count, lanes)), np.zeros(count, int))
    for _ in range(SETTINGS.rounds):
        if not len(rows := by_length(np.flatnonzero(~progress.settled), chains.leapfrogs)):
            break
        old, still = rows_of(tuned, rows), np.zeros((len(rows), lanes), bool)
        *new, logdensities = launch(one_round, rows, old.proposal, old.chains, still, words(rng, len(rows)))
        put_rows(tuned, rows, Tuned(*new, logdensities[:, -1], old.evaluations + cost(old.chains)))
        if len(lost := rows[~has_density(tuned)[rows]]):
            chains.positions[lost], chains.steps[lost] = starts.first(rng, len(lost), lanes), 0.5
    return jax.tree.map(np.asarray, tuned)  # type: ignore[no-any-return]


def has_density(tuned: Tuned) -> np.ndarray:
    """Whether any chain has found a point at which there is one."""
    return np.asarray((abs(tuned.logdensities) < 1e29).any(axis=1))
