"""Weighing the mass about a chain that did not come back. Most such chains are only slow, in a tail that has none.

All of a set of chains start from it, and fit a map of their own, whose draws measure the mass near them. That goes on
until most reach places that the data set's proposal covers, or the mass turns out to matter.
"""

from typing import NamedTuple

import numpy as np

from jaxsamplers.adaptation import replicates
from jaxsamplers.adaptation.chains import Chains, explore
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch.launching import Launcher, put_rows, rows_of
from jaxsamplers.auto.batch.tuning import Tuned, by_length, cost, one_round, words


class Verdicts(NamedTuple):
    """For each lead."""

    heavy: np.ndarray
    evaluations: np.ndarray


def vet(
    launch: Launcher,
    rows: np.ndarray,
    main: Tuned,
    leads: Chains,
    least: np.ndarray,
    slots: int,
    rng: np.random.Generator,
) -> Verdicts:
    """Every argument but the first and the last two has an entry for each lead. `least` is the log mass that matters.

    A lead whose chains neither leave nor settle counts as heavy.
    """
    settings = SETTINGS.batch
    count, lanes = leads.steps.shape
    proposal, verdicts = rows_of(main.proposal, np.arange(count)), Verdicts(np.ones(count, bool), np.zeros(count, int))
    left, refit, look = np.arange(count), one_round(launch), launch.program(explore)
    for turn in range(settings.rounds):
        if not len(left := by_length(left, leads.leapfrogs)):
            break
        old, still = rows_of(leads, left), np.zeros((len(left), lanes), bool)
        new, chains, progress, _ = launch(
            refit, rows[left], rows_of(proposal, left), old, words(rng, len(left)), np.full(len(left), turn, np.int32)
        )
        put_rows((proposal, leads), left, (new, chains))
        resting = Chains(chains.positions, 0 * chains.steps, np.ones_like(chains.leapfrogs))
        _, walk = launch(look, rows[left], rows_of(main.proposal, left), resting, still, words(rng, len(left)))
        verdicts.evaluations[left] += cost(old) + cost(resting)
        # Far down a slope any proposal is high enough, so they are back only where its own draws go.
        reached = walk.log_weights[:, 0] < main.progress.log_mean_weight[left, None] + settings.heaviest
        usual = walk.log_pullbacks[:, 0] > main.progress.level[left, None]
        back = np.mean(reached & usual, axis=1) > settings.drained
        heavy = np.zeros(len(left), bool)
        if turn >= settings.first_verdict and len(some := np.flatnonzero(~back)):
            arguments = rows_of(new, some), words(rng, len(some)), np.zeros((len(some), slots), bool)
            block, _ = launch(launch.program(replicates.importance), rows[left[some]], *arguments)
            volumes = [
                np.linalg.slogdet(root.astype(float))[1] for root in (new.root[some], main.proposal.root[left[some]])
            ]
            log_masses = block.log_scale + np.log(block.weight / block.replicates) + volumes[0] - volumes[1]
            heavy[some] = (log_masses > least[left[some]]) & (np.mean(reached[some], axis=1) < settings.drained)
            verdicts.evaluations[left[some]] += settings.block
        light = back | (progress.settled & (turn >= settings.first_verdict) & ~heavy)
        verdicts.heavy[left[light]] = False
        left = left[~light & ~np.isin(rows[left], rows[left[heavy]])]
    return verdicts
