"""One wave of data sets, from tuning to their entries in the ledger. Memory goes by the wave, not by the batch."""

import dataclasses
from typing import Any

import numpy as np

from jaxsamplers.auto.batch import sampling, search, tuning
from jaxsamplers.auto.batch.groups import Group, working
from jaxsamplers.auto.batch.launching import Launcher, chunk_size, rows_of
from jaxsamplers.auto.batch.ledger import Ledger, Need, Rung
from jaxsamplers.auto.batch.rounding import Reference
from jaxsamplers.auto.batch.starts import Starts
from jaxsamplers.auto.batch.tuning import Wish
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.engine import events
from jaxsamplers.engine.runner import trace_fn
from jaxsamplers.results import tails
from jaxsamplers.targets import support

_NUMBERS, _CHUNKS, _FEWEST = 2**24, 16, 2048  # in a wave's largest array; and the chunks and data sets that fill one


@dataclasses.dataclass
class Traffic:
    """Calls of compiled code, the data sets that they had room for, and those that they were given."""

    calls: int = 0
    slots: int = 0
    used: int = 0


def size_of(group: Group, wish: Wish, platform: str) -> int:
    family = group.family()
    each = max(4 * family.layout.size**2, wish.draws * (family.layout.size + family.values.size), family.footprint)
    return int(np.clip(_NUMBERS // each, 1, max(_CHUNKS * chunk_size(family, platform), _FEWEST)))


@dataclasses.dataclass
class Wave:
    group: Group
    members: np.ndarray
    ledger: Ledger
    wish: Wish
    may_widen: bool

    def _hand_on(self, rows: Any, tuned: tuning.Tuned, reason: str, leads: dict[int, np.ndarray] | None = None) -> None:
        for row in rows:
            best = np.nan_to_num(tuned.logdensities[row], nan=-np.inf, posinf=-np.inf).argmax()
            start, member = tuned.chains.positions[row, :, best], int(self.members[row])
            self.ledger.starts[member] = np.vstack([start, *([] if leads is None else leads[row])])
            self.ledger.notes[member] = (f"It was fitted alone, as in the batch {reason}.",)
        self.ledger.enter(self.members[rows], need=Need.ESTIMATE)

    def _fail(self, member: int) -> None:
        if names := self.group.datasets.holding_nan(member):
            self.ledger.fail(member, f"There is no answer, as {' and '.join(names)} holds NaN. Leave those rows out.")
        else:
            self.ledger.fail(
                member,
                "There is no answer, as the log-density was finite at none of the starts. Look for data that are "
                "infinite or outside the support of their distribution.",
            )

    def run(self, starts: Starts, devices: tuple[Any, ...], rng: np.random.Generator, traffic: Traffic) -> None:
        launch = Launcher(self.group.family(), working(self.group.take(self.members)), devices)
        tuned, reference = tuning.tune(launch, starts, rng), Reference(self.group, self.members, devices[0], rng)
        self.ledger.enter(self.members, tuning_evaluations=tuned.evaluations)
        for member in self.members[~(alive := tuning.has_density(tuned))]:
            self._fail(int(member))
        self._hand_on(np.flatnonzero(alive & ~tuned.progress.settled), tuned, "its chains did not settle")
        if len(rows := np.flatnonzero(tuned.progress.settled)):
            rounding = reference.rounding(tuned, rows)
            if self.may_widen:
                self.ledger.enter(self.members[rows[~rounding.resolved]], need=Need.FLOAT64)
            else:
                self._hand_on(rows[~rounding.resolved], tuned, "its log-density was too rough")
            offsets, errors = np.zeros((2, len(self.members)))
            offsets[rows], errors[rows], rows = rounding.offset, rounding.error, rows[rounding.resolved]

            found = search.search(launch, tuned, rows, starts, self.wish, reference.confirm, rng)
            self._hand_on(np.array(list(found.leads), int), tuned, "there seemed to be more mass", found.leads)
            rows = rows[~np.isin(rows, list(found.leads))]
            runs = sampling.sample(launch, tuned, rows, self.wish.ess, self.wish.draws, rng)
            self._hand_on(rows[~runs.finished[rows]], tuned, "its weights were too uneven")
            spent = tuned.evaluations + found.evaluations + runs.wasted
            self.ledger.enter(self.members, tuning_evaluations=spent, climbs=found.climbs)
            log_determinants = np.linalg.slogdet(tuned.proposal.root.astype(np.float64))[1]
            self._enter(np.flatnonzero(runs.finished), runs, log_determinants - offsets, errors)
        traffic.calls, traffic.slots = traffic.calls + launch.calls, traffic.slots + launch.slots
        traffic.used += launch.used

    def _enter(self, rows: np.ndarray, runs: sampling.Runs, log_constants: np.ndarray, errors: np.ndarray) -> None:
        totals, members = runs.totals, self.members[rows]
        evidence = totals.log_mean_weight + log_constants
        errors = np.hypot(errors, np.finfo(float_dtype()).eps * np.maximum(abs(evidence), 1))
        order = np.argsort(totals.draws.owners[rows], axis=1, kind="stable")
        draws = rows_of(totals.draws, (rows[:, None], order))
        columns = {
            "mean": totals.sums.centre,
            "sd": np.sqrt(totals.variance),
            "stderr": totals.stderr,
            "ess": totals.ess,
            "log_evidence": evidence,
            "log_evidence_stderr": np.hypot(totals.log_mean_weight_stderr, errors),
            "num_replicates": totals.sums.replicates,
            "num_evaluations": runs.evaluations,
            "levels": runs.levels,
            "rung": np.where(runs.levels > 0, Rung.ANNEALING, Rung.IMPORTANCE),
        }
        self.ledger.enter(members, **rows_of(columns, rows), need=Need.NOTHING)
        self.ledger.enter(members, draws=draws.positions, values=draws.values, owners=draws.owners)
        still = totals.variance[rows] == 0
        if still.any():
            still &= self._could_vary(members[still.any(axis=1)][0], still.any(axis=0))
        names = element_names(self.group.family().values.unflatten(totals.sums.centre[0]))
        for index in np.flatnonzero(still.any(axis=1) | (totals.sums.undefined[rows] > 0)):
            row = rows[index]
            doubts = support.warnings({"nan_evaluations": totals.sums.undefined[row]}, int(runs.evaluations[row]))
            self.ledger.warnings[int(members[index])] = doubts + tails.unvarying(names, still[index])

    def _could_vary(self, member: int, still: np.ndarray) -> np.ndarray:
        """Which quantities are no constants of the model, as one data set shows."""
        family, data = self.group.family(), self.group.one(member)
        if (fn := self.group.subject.member(family, data)["fn"]) is None:
            return still
        position, draws = (
            family.layout.unflatten(np.zeros(family.layout.size, float_dtype())),
            self.ledger.columns["draws"],
        )
        return events.changing(
            trace_fn(fn, position), position, family.layout.unflatten(draws[member].astype(float_dtype())), still
        )
