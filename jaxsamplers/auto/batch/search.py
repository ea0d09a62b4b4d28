"""Looking for mass that a data set's proposal does not cover, by the rule of `adaptation/coverage.py`.

Chains start from the prior and from a scatter. Half of them first climb, which finds spikes and necks, while the others
find broad and low mass. One that comes back to the bulk of the map is done with. One that stays away, where the target
is far above the proposal and may have mass, is vetted. If the mass is there, its data set is handed to `estimate`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsamplers.adaptation import coverage
from jaxsamplers.adaptation.chains import Chains, explore
from jaxsamplers.adaptation.proposal import log_t
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch import vetting
from jaxsamplers.auto.batch.launching import Launcher, put_rows, rows_of
from jaxsamplers.auto.batch.starts import Starts
from jaxsamplers.auto.batch.tuning import Tuned, Wish, by_length, cost, words
from jaxsamplers.base.trees import as_float

#: Given rows of the wave, positions, log-densities and gradients, it says which of those are no artefact of rounding.
Confirm = Callable[..., np.ndarray]


class Findings(NamedTuple):
    """For each data set of the wave."""

    leads: dict[int, np.ndarray]  # rows of positions
    climbs: np.ndarray  # chains that came back, or came to rest
    evaluations: np.ndarray


class _Search:
    def __init__(self, launch: Launcher, tuned: Tuned, wish: Wish, confirm: Confirm, rng: np.random.Generator) -> None:
        self.launch, self.tuned, self.confirm, self.rng = launch, tuned, confirm, rng
        self.ess, self.slots = wish.ess, wish.draws
        self.findings = Findings({}, *np.zeros((2, len(tuned.evaluations)), int))
        self._summits = np.full(
            (2, len(tuned.evaluations)), np.nan
        )  # the least and the greatest log-density of the others
        self._walk = launch.program(explore)

    @property
    def rugged(self) -> np.ndarray:
        """Whether climbs have ended at several other summits, whatever their mass."""
        return np.asarray(self._summits[1] - self._summits[0] > 10 * SETTINGS.batch.level)

    def batch(self, rows: np.ndarray, positions: np.ndarray) -> None:
        """Follow one set of chains for each of these rows."""
        settings = SETTINGS.batch
        (count, size, lanes), tuned = positions.shape, rows_of(self.tuned, rows)
        chains = Chains(positions, tuned.chains.steps.copy(), np.minimum(tuned.chains.leapfrogs, 8))
        away, climbing = np.ones((count, lanes), bool), np.tile(np.arange(lanes) % 2 == 0, (count, 1))
        suspects: list[tuple[Any, ...]] = []
        heavy_for = np.zeros((count, lanes), int)  # rounds in a row
        for turn in range(1, sum(settings.patience) + 1):
            if not len(some := by_length(np.flatnonzero(away.any(axis=1)), chains.leapfrogs)):
                break
            old, own = rows_of(chains, some), rows_of(tuned, some)
            new, walk = self.launch(
                self._walk, rows[some], own.proposal, old, climbing[some], words(self.rng, len(some))
            )
            self.findings.evaluations[rows[some]] += cost(old)
            log_pullbacks, squares = walk.log_pullbacks, walk.squares
            covered = log_pullbacks - log_t(squares, size, np) <= own.progress.ceiling[:, None, None]
            home, out = covered & (squares < coverage.bulk(size)), away[some] & np.isfinite(log_pullbacks[:, -1])
            # A climb passes through the bulk on its way to a spike or down a neck.
            back = out & np.where(climbing[some], home[:, -1], home.any(axis=1))
            rising = log_pullbacks[:, -2:].mean(axis=1) - log_pullbacks[:, :2].mean(
                axis=1
            ) > settings.rising * math.sqrt(size)
            heavy = self._heavy(own, new.steps, log_pullbacks[:, -1], squares[:, -1])
            # One that lingers in a tail is done with too, if the proposal's own tails reach there.
            reached = walk.log_weights.mean(axis=1) < own.progress.log_mean_weight[:, None] + settings.heaviest
            back |= out & heavy & reached & ~rising & ~climbing[some]
            out &= ~back
            gain = log_pullbacks[:, -1] - log_pullbacks[:, 0]
            summit = out & climbing[some] & ~heavy & (gain < settings.level) & (walk.steepness[:, -1] < 1)
            if turn >= settings.patience[0]:
                out &= heavy | summit | (~rising & ((gain >= settings.level) | ~climbing[some]))
            if len(left := np.flatnonzero((summit | (out & (turn >= settings.patience[0]))).any(axis=1))):
                last = (record[left, -1] for record in (walk.positions, walk.logdensities, walk.gradients))
                out[left] &= self.confirm(rows[some[left]], *last)
            for extreme, known in zip((np.fmin, np.fmax), self._summits, strict=True):
                extreme.at(
                    known, rows[some], extreme.reduce(np.where(summit & out, log_pullbacks[:, -1], np.nan), axis=1)
                )
            self.findings.climbs[rows[some]] += (back | (summit & out)).sum(axis=1)
            away[some], heavy_for[some] = out & ~summit, (heavy_for[some] + 1) * (out & heavy)
            # One that may be in mass wanders, to see if it stays. One that cannot be climbs, to see where that leads.
            climbs = ~heavy & (climbing[some] | (turn >= settings.patience[0]))
            steps = np.where(climbing[some] & ~climbs, np.sqrt(new.steps * own.chains.steps), new.steps)
            put_rows(chains, some, new._replace(steps=as_float(steps)))
            climbing[some] = climbs
            # None that may be in mass is dropped unweighed when the rounds run out.
            stayed = heavy_for[some] >= (settings.patience[1] if turn < sum(settings.patience) else 1)
            for index, lane in np.argwhere(away[some] & stayed & (turn >= settings.patience[0])):
                place = new.positions[index, :, lane], new.steps[index, lane], squares[index, -1, lane]
                suspects.append((rows[some[index]], *place))
                away[some[index], lane] = False
        if suspects:
            self._vet(*map(np.array, zip(*suspects, strict=True)))

    def _vet(self, rows: np.ndarray, positions: np.ndarray, steps: np.ndarray, squares: np.ndarray) -> None:
        main, lanes = rows_of(self.tuned, rows), self.tuned.chains.steps.shape[1]
        copies, sizes = (np.repeat(part[..., None], lanes, -1) for part in (positions, steps))
        chains = Chains(copies, sizes, main.chains.leapfrogs.copy())
        least = self._least(main, squares[:, None])[:, 0] - 1
        verdicts = vetting.vet(self.launch, rows, main, chains, least, self.slots, self.rng)
        np.add.at(self.findings.evaluations, rows, verdicts.evaluations)
        np.add.at(self.findings.climbs, rows, 1)
        for row in np.unique(rows[verdicts.heavy]):
            self.findings.leads[row] = positions[rows == row]

    def _least(self, tuned: Tuned, squares: np.ndarray) -> np.ndarray:
        """The log mass that a run could just notice, this far out."""
        distances, progress = np.sqrt(squares / tuned.chains.positions.shape[1]), tuned.progress
        log_mass = progress.log_mean_weight - progress.spread**2
        return np.asarray(log_mass[:, None] + coverage.least_log_share(distances, self.ess))

    def _heavy(self, tuned: Tuned, steps: np.ndarray, log_pullbacks: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Whether each chain may be in mass that matters. Its step, over the tuned one, is about that mass's width."""
        size, widths = tuned.chains.positions.shape[1], np.maximum(steps / tuned.chains.steps / 2, 1)
        log_masses = log_pullbacks + size * (np.log(widths) + math.log(2 * math.pi * math.e) / 2) + SETTINGS.batch.doubt
        return np.asarray(log_masses > self._least(tuned, squares))


def search(
    launch: Launcher,
    tuned: Tuned,
    rows: np.ndarray,
    starts: Starts,
    wish: Wish,
    confirm: Confirm,
    rng: np.random.Generator,
) -> Findings:
    """The starts double, up to a quarter of the most, for a data set with several other summits.

    They do so for all once several have other mass, since what one shows, a like search may have missed in another. And
    they go on to the most while each doubling finds it in several more.
    """
    settings = SETTINGS.batch
    state, lanes = _Search(launch, tuned, wish, confirm, rng), tuned.chains.steps.shape[1]
    count, drawn, leads = wish.starts or settings.starts[0], 0, state.findings.leads
    most, several = max(settings.starts[1], 2 * count), settings.discoveries * len(rows)
    while len(rows) and drawn < most:
        found = len(leads)
        for _ in range(math.ceil(count / lanes)):
            if len(rows := rows[~np.isin(rows, list(leads))]):
                state.batch(rows, starts.searching(rng, tuned.chains.positions[rows]))
        count = drawn = drawn + count
        if len(leads) - found <= several:
            rows = rows[(state.rugged[rows] | (len(leads) > several)) & (drawn < most // 4)]
    return state.findings
