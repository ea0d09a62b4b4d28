"""The order of a batch's work: waves, waves again in float64, and last the data sets that need a call of their own.

Every task has random numbers of its own, so neither hosts nor a checkpoint change an answer.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.batch import groups, waves
from jaxsamplers.auto.batch.groups import Group
from jaxsamplers.auto.batch.launching import rows_of
from jaxsamplers.auto.batch.ledger import Ledger, Need
from jaxsamplers.auto.batch.starts import Starts
from jaxsamplers.auto.batch.tuning import Wish
from jaxsamplers.auto.estimate import estimate
from jaxsamplers.base import random
from jaxsamplers.base.errors import ReliabilityWarning, SamplingError
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.targets import indices


class Task(NamedTuple):
    members: np.ndarray
    run: Callable[[], None]


def obstacle(group: Group) -> str | None:
    """Why these data sets must be fitted one at a time, if they must."""
    if reason := groups.untraceable(group):
        return f"the model needs the values of its data as it is traced ({reason})"
    if (family := group.family()).logdensity.may_fail or (family.fn is not None and family.fn.may_fail):
        return "the model has a while loop or a callback, which may fail far from its mass"
    if family.layout.size > SETTINGS.batch.most_coordinates:
        return f"the model has over {SETTINGS.batch.most_coordinates} coordinates"
    return None


@dataclasses.dataclass
class Schedule:
    seed: list[int]
    ledger: Ledger
    wish: Wish
    team: Devices
    traffic: waves.Traffic = dataclasses.field(default_factory=waves.Traffic)

    def _rng(self, need: int, member: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, need, member])

    def screen(self, group: Group) -> None:
        """Fail the data sets with an index out of range. It is enough to go inwards from each integer's extremes."""
        family, position, sound = group.family(), group.subject.position, set()
        integers = [column for column in group.datasets.columns if column[group.members[0]].dtype.kind in "iu"]
        for column in integers:
            least, greatest = np.array(
                [(np.min(column[m], initial=0), np.max(column[m], initial=0)) for m in group.members]
            ).T
            for extremes in (least, -greatest):
                for member in self.ledger.needing(Need.BATCH, group.members[np.argsort(extremes, kind="stable")]):
                    if member in sound:
                        break
                    try:
                        data = group.one(member)
                        indices.check(family.logdensity, position, (data,))
                        sound.add(member)
                        break
                    except ValueError as error:
                        self.ledger.fail(int(member), str(error))

    def waves(self, group: Group, need: Need) -> Iterator[Task]:
        if not len(members := self.ledger.needing(need, group.members)):
            return
        wide = functools.partial(jax.enable_x64, True) if need == Need.FLOAT64 else contextlib.nullcontext
        with wide():
            size, starts = (
                waves.size_of(group, self.wish, self.team.platform),
                Starts(group.subject, self._rng(Need.NOTHING, 0)),
            )
            may_widen = float_dtype() == np.float32 and self.team.platform != "tpu"

        def run(some: np.ndarray) -> None:
            with wide(), np.errstate(all="ignore"):
                wave = waves.Wave(group, some, self.ledger, self.wish, may_widen)
                wave.run(starts, self.team.local, self._rng(need, some[0]), self.traffic)

        for first in range(0, len(members), size):
            yield Task(some := members[first : first + size], functools.partial(run, some))

    def singles(self, group: Group, *, traced: bool) -> Iterator[Task]:
        for member in self.ledger.needing(Need.ESTIMATE, group.members):
            yield Task(np.array([member]), functools.partial(self._alone, group, int(member), traced))

    def _alone(self, group: Group, member: int, traced: bool) -> None:
        subject, options = group.subject, {"initial_position": group.subject.position}
        try:
            if (known := self.ledger.starts.get(member)) is not None:
                leads = subject.layout.unflatten(known[1:]) if len(known) > 1 else None
                options = {"initial_position": subject.layout.unflatten(known[0]), "starts": leads}
            if traced:
                problem = subject.member(group.family(), rows_of(group.take(np.array([member])), 0))
            else:
                problem = subject.alone(group.datasets[member])
            with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):  # They go in the ledger.
                result = estimate(
                    random.host_key(self._rng(Need.ESTIMATE, member)),
                    **problem,
                    **options,
                    target_ess=self.wish.ess,
                    num_draws=max(self.wish.draws, 1000),  # which its checks of the tails need
                    num_starts=self.wish.starts,
                    devices=[self.team.local[0]],
                    progress=False,
                )
        except (SamplingError, ValueError) as error:
            self.ledger.fail(member, f"There is no answer. {error}")
        else:
            self.ledger.adopt(member, result)
