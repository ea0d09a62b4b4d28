"""Looking for mass that a data set's proposal does not cover, by the rule of `auto/explore/cover.py`.

Chains start from the prior and from a scatter. Half of them first climb, which finds spikes and necks, while the others
find broad and low mass. One that comes back to the bulk of the map is done with. One that stays away, where the target
is far above the proposal and may have mass, is a lead, and its data set is handed to `estimate`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsamplers.adaptation.chains import Chains, explore
from jaxsamplers.adaptation.proposal import Proposal, bulk, log_t
from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch.launching import Launcher, put_rows, rows_of
from jaxsamplers.auto.batch.starts import Starts
from jaxsamplers.auto.batch.tuning import Tuned, by_length, cost, words
from jaxsamplers.base.trees import as_float

_RISING = 3.0  # a gain in height over a round, beyond what chance gives, from which a chain is still on its way
#: Given rows of the wave, positions and their log-densities, it says which of those are no artefact of rounding.
Confirm = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Findings(NamedTuple):
    """For each data set of the wave."""

    leads: dict[int, np.ndarray]  # rows of positions
    climbs: np.ndarray  # chains that came back, or came to rest
    evaluations: np.ndarray


class _Search:
    def __init__(self, launch: Launcher, tuned: Tuned, ess: float, confirm: Confirm, rng: np.random.Generator) -> None:
        self.launch, self.tuned, self.ess, self.confirm, self.rng = launch, tuned, ess, confirm, rng
        self.findings = Findings({}, *np.zeros((2, len(tuned.evaluations)), int))
        self.rugged = np.zeros(len(tuned.evaluations), bool)  # a chain came to rest at another summit
        self._walk = launch.program(explore)

    def _round(self, data: Any, proposal: Proposal, chains: Chains, climbing: Any, key: Any) -> tuple[Any, ...]:
        chains, walk = self._walk(data, proposal, chains, climbing, key)
        return chains, walk.heights, walk.squares, walk.logdensities

    def batch(self, rows: np.ndarray, positions: np.ndarray) -> None:
        """Follow one set of chains for each of these rows."""
        (count, size, lanes), tuned = positions.shape, rows_of(self.tuned, rows)
        chains = Chains(positions, tuned.chains.steps.copy(), np.minimum(tuned.chains.leapfrogs, 8))
        away, climbing = np.ones((count, lanes), bool), np.tile(np.arange(lanes) % 2 == 0, (count, 1))
        for left in reversed(range(SETTINGS.patience)):
            if not len(some := by_length(np.flatnonzero(away.any(axis=1)), chains.leapfrogs)):
                break
            old, keys = rows_of(chains, some), words(self.rng, len(some))
            new, heights, squares, values = self.launch(
                self._round, rows[some], rows_of(tuned.proposal, some), old, climbing[some], keys
            )
            self.findings.evaluations[rows[some]] += cost(old)
            covered = heights - log_t(squares, size, np) <= tuned.progress.ceiling[some, None, None]
            home, inside = covered & (squares < bulk(size)), np.isfinite(heights[:, -1])
            # A climb passes through the bulk on its way to a spike or down a neck.
            back = away[some] & np.where(climbing[some], home[:, -1], home.any(axis=1)) & inside
            self.findings.climbs[rows[some]] += back.sum(axis=1)
            away[some] &= ~back & inside
            rising = heights[:, -2:].mean(axis=1) - heights[:, :2].mean(axis=1) > _RISING * math.sqrt(size)
            # At a summit a climb's step has dwindled, so it starts again as it begins to wander.
            steps = np.where(climbing[some] & ~rising, np.sqrt(new.steps * tuned.chains.steps[some]), new.steps)
            put_rows(chains, some, new._replace(steps=as_float(steps)))
            climbing[some] &= rising & (left > 2)
            if not left:
                self.findings.climbs[rows[some]] += (away[some] & ~rising).sum(axis=1)
                distance = np.sqrt(squares[:, -1] / size)
                self._judge(rows[some], away[some] & ~covered.any(axis=1), new, heights[:, -1], distance, values[:, -1])
                self.rugged[rows[some]] |= (away[some] & ~rising & ~covered.any(axis=1)).any(axis=1)

    def _judge(self, rows: Any, uncovered: Any, chains: Chains, heights: Any, distance: Any, values: Any) -> None:
        """A chain's step, over the tuned one, is about the width of the mass that it is in."""
        size, progress = chains.positions.shape[1], rows_of(self.tuned.progress, rows)
        widths = np.maximum(chains.steps / self.tuned.chains.steps[rows] / 2, 1)
        log_masses = heights + size * (np.log(widths) + math.log(2 * math.pi * math.e) / 2) + SETTINGS.doubt
        least = np.minimum(0.25 / (1 + distance) / math.sqrt(self.ess), 0.05 / (1 + distance) ** 2)
        total = progress.log_mean_ratio - progress.spread**2
        heavy = uncovered & (log_masses > total[:, None] + np.maximum(np.log(least), -20))
        if len(some := np.flatnonzero(heavy.any(axis=1))):
            heavy[some] &= self.confirm(rows[some], chains.positions[some], values[some])
        for index in np.flatnonzero(heavy.any(axis=1)):
            self.findings.leads[rows[index]] = chains.positions[index].T[heavy[index]]


def search(
    launch: Launcher,
    tuned: Tuned,
    rows: np.ndarray,
    starts: Starts,
    wish: tuple[float, int | None],
    confirm: Confirm,
    rng: np.random.Generator,
) -> Findings:
    """`wish` is the ESS and the number of starts. Those double where there are other summits, and for all data sets
    while they find mass in several: what one of them shows, a search of the same size may have missed in another.
    """
    state, lanes = _Search(launch, tuned, wish[0], confirm, rng), tuned.chains.steps.shape[1]
    count, drawn, leads, everyone = wish[1] or SETTINGS.starts[0], 0, state.findings.leads, len(rows)
    most = max(SETTINGS.starts[1], 2 * count)
    while len(rows) and drawn < most:
        found = len(leads)
        for _ in range(math.ceil(count / lanes)):
            if len(rows := rows[~np.isin(rows, list(leads))]):
                state.batch(rows, starts.searching(rng, tuned.chains.positions[rows]))
        count = drawn = drawn + count
        if len(leads) - found <= SETTINGS.discoveries * everyone:
            rows = rows[state.rugged[rows] & (drawn < most // 4)]
    return state.findings
