"""The main runs of a wave: importance sampling, and annealing for the data sets whose weights are too uneven for it."""

import math
from typing import NamedTuple

import numpy as np

from jaxsamplers.adaptation import replicates
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch.launching import Launcher, rows_of
from jaxsamplers.auto.batch.totals import Totals
from jaxsamplers.auto.batch.tuning import Tuned, by_length, words
from jaxsamplers.base.trees import float_dtype


class Runs(NamedTuple):
    """For each data set of the wave."""

    totals: Totals
    finished: np.ndarray
    levels: np.ndarray
    evaluations: np.ndarray  # of the run that the totals are from
    wasted: np.ndarray  # of those that were given up


def _sound(totals: Totals, tuned: Tuned, ess: float, dominant: float) -> np.ndarray:
    """Whether the run has its ESS and honest error bars, and agrees with what the chains saw from the target's side.

    The log of the chains' mean weight is above the log evidence by about the variance of their log ratios.
    """
    progress, least = tuned.progress, np.where(totals.variance > 0, totals.ess, np.inf).min(axis=1)
    enough = (least >= ess) & (totals.weight_ess >= SETTINGS.batch.fewest_replicates)
    agreed = totals.log_mean_weight > progress.log_mean_weight - 2 * progress.spread**2 - SETTINGS.batch.surprise
    return np.asarray(enough & agreed & (totals.dominance < dominant) & np.isfinite(totals.stderr).all(axis=1))


def _importance(
    launch: Launcher, tuned: Tuned, rows: np.ndarray, runs: Runs, ess: float, rng: np.random.Generator
) -> None:
    settings = SETTINGS.batch
    totals, program, slots = runs.totals, launch.program(replicates.importance), runs.totals.draws.owners.shape[1]
    for _ in range(math.ceil(max(ess, 1000) / settings.worth / settings.block)):
        if not len(rows):
            break
        arguments = rows_of(tuned.proposal, rows), words(rng, len(rows)), np.zeros((len(rows), slots), bool)
        totals.add(rows, *launch(program, rows, *arguments), rng)
        runs.evaluations[rows] += settings.block
        # The mean weight under the target is the inverse of a draw's worth, and the chains see what the draws may miss.
        worth = np.exp(totals.log_mean_weight - tuned.progress.log_mean_weight)
        seen = totals.sums.replicates * worth >= ess / 2
        sound = _sound(totals, tuned, ess, settings.dominant[0]) & seen & (totals.sums.faults == 0)
        runs.finished[rows] = sound[rows]
        # One heavy weight is outgrown in time, so the draws' own verdict counts only once there are many.
        hopeful = totals.weight_ess > settings.worth * (totals.sums.replicates - settings.grace)
        rows = rows[(~runs.finished & (worth > settings.worth) & hopeful)[rows]]


def _annealing(
    launch: Launcher, tuned: Tuned, rows: np.ndarray, runs: Runs, ess: float, rng: np.random.Generator
) -> None:
    settings = SETTINGS.batch
    totals, program, slots = runs.totals, launch.program(replicates.annealed), runs.totals.draws.owners.shape[1]
    lanes, levels, span = tuned.chains.steps.shape[1], runs.levels, settings.transitions

    def begin(rows: np.ndarray, counts: np.ndarray) -> None:
        totals.clear(rows)
        runs.wasted[rows] += runs.evaluations[rows]
        levels[rows], runs.evaluations[rows] = counts, 0

    begin(rows, np.minimum(4 + np.ceil(5 * tuned.progress.spread[rows] ** 2), settings.most_levels))
    most = settings.slowest * max(ess, 1000)
    for _ in range(math.ceil(math.log(settings.most_levels, settings.more_levels) * most / lanes)):
        lengths = (levels + span) * tuned.chains.leapfrogs
        if not len(rows := by_length(rows, lengths)):
            break
        arguments = *rows_of((tuned.proposal, tuned.chains, levels), rows), words(rng, len(rows))
        totals.add(rows, *launch(program, rows, *arguments, np.zeros((len(rows), slots), bool), few=True), rng)
        runs.evaluations[rows] += lanes * lengths[rows]
        count = totals.sums.replicates
        smooth = totals.sums.faults <= settings.divergences * span * np.maximum(count, settings.fewest_replicates)
        uneven = (count >= settings.fewest_replicates) & (totals.weight_ess < settings.annealed_worth * count / 2)
        runs.finished[rows] = (_sound(totals, tuned, ess, settings.dominant[1]) & smooth)[rows]
        rows = rows[~runs.finished[rows] & smooth[rows] & (count[rows] < most)]
        rows = rows[~uneven[rows] | (levels[rows] < settings.most_levels)]
        begin(again := rows[uneven[rows]], np.minimum(settings.more_levels * levels[again], settings.most_levels))


def sample(launch: Launcher, tuned: Tuned, rows: np.ndarray, ess: float, draws: int, rng: np.random.Generator) -> Runs:
    count, family = len(tuned.evaluations), launch.family
    totals = Totals(count, family.layout.size, family.values.size, draws, float_dtype())
    runs = Runs(totals, np.zeros(count, bool), np.zeros(count, np.int32), *np.zeros((2, count), int))
    _importance(launch, tuned, rows, runs, ess, rng)
    _annealing(launch, tuned, rows[~runs.finished[rows]], runs, ess, rng)
    return runs
