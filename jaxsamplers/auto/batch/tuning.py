"""Rounds of chains and fits, until each data set of a wave has a proposal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsamplers.adaptation.chains import Chains, explore
from jaxsamplers.adaptation.fit import Progress, refit
from jaxsamplers.adaptation.proposal import Proposal
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch.launching import Launcher, put_rows, rows_of
from jaxsamplers.auto.batch.starts import Starts
from jaxsamplers.base.trees import as_float


class Wish(NamedTuple):
    """What the user asked of each data set."""

    ess: float
    draws: int
    starts: int | None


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
    return np.asarray(chains.steps.shape[1] * (1 + SETTINGS.batch.transitions * chains.leapfrogs))


def by_length(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A chunk takes as long as its slowest data set, so like ones are put together."""
    return rows[np.argsort(lengths[rows], kind="stable")]


def one_round(launch: Launcher) -> Callable[..., tuple[Any, ...]]:
    """Work for the launcher: the chains run and the map is fitted again, with their draws left on the device."""
    walk, fit = launch.program(explore), launch.program(refit)

    def work(data: Any, proposal: Proposal, chains: Chains, key: Any, number: Any) -> tuple[Any, ...]:
        chains, seen = walk(data, proposal, chains, np.zeros(chains.steps.shape, bool), key)
        return *fit(data, proposal, chains, seen, number), seen.logdensities

    return work


def tune(launch: Launcher, starts: Starts, rng: np.random.Generator) -> Tuned:
    count, size = len(launch.data[0]), launch.family.layout.size
    lanes, work = SETTINGS.batch.chains(size), one_round(launch)
    chains = Chains(
        starts.first(rng, count, lanes), as_float(np.full((count, lanes), 0.5)), np.full(count, 2, np.int32)
    )
    progress = Progress(np.zeros(count, bool), *np.zeros((4, count)))
    tuned = Tuned(
        Proposal.identity(count, launch.family), chains, progress, np.zeros((count, lanes)), np.zeros(count, int)
    )
    for number in range(SETTINGS.batch.rounds):
        if not len(rows := by_length(np.flatnonzero(~progress.settled), chains.leapfrogs)):
            break
        old, numbers = rows_of(tuned, rows), np.full(len(rows), number, np.int32)
        proposal, moved, shown, logdensities = launch(
            work, rows, old.proposal, old.chains, words(rng, len(rows)), numbers
        )
        put_rows(tuned, rows, Tuned(proposal, moved, shown, logdensities[:, -1], old.evaluations + cost(old.chains)))
        if len(lost := rows[~has_density(tuned)[rows]]):
            chains.positions[lost], chains.steps[lost] = starts.first(rng, len(lost), lanes), 0.5
    return tuned


def has_density(tuned: Tuned) -> np.ndarray:
    """Whether any chain has found a point at which there is one."""
    return np.asarray((abs(tuned.logdensities) < 1e29).any(axis=1))
