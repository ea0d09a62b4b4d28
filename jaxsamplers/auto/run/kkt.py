"""The recipe for Kick-Kac teleportation: the memoryless form with α = min(1, c φ / p), on the fitted law φ.

Pilots set the kernel's step, and pick the kernel and c by effective samples an evaluation.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxsamplers.adaptation.step_size import Controller
from jaxsamplers.auto.run.laws import Cover, cover
from jaxsamplers.auto.run.plan import Plan, Problem, ess_per_replicate
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.base.trees import as_float, pytree_dataclass
from jaxsamplers.engine.sampler import Harvest
from jaxsamplers.kernels.hamiltonian import Hamiltonian
from jaxsamplers.kkt.excursions import Excursions
from jaxsamplers.results import tails

_CLOSE = 0.75  # the law is close if this share of its draws is accepted, with c near the evidence
_EVEN = 0.05  # excursions are even if none holds this share of a pilot's squared error
_PILOT_STEPS = 200_000  # a pilot's budget, unless that buys too few excursions
_FEWEST, _MOST = 512, 4000  # excursions in a pilot
_PATIENCE = 100  # a pilot cuts an excursion short at this many times the expected steps
_MAIN_PATIENCE = 5000  # and the main run gives up


class Setting(NamedTuple):
    leapfrogs: int  # 1 is MALA
    ratio: float  # c over the evidence


_LANGEVIN = Setting(1, 0.8)
#: A high envelope shortens the few long excursions that a close law still has.
_NEAR = (Setting(3, 4.0), Setting(1, 4.0), Setting(6, 0.8))
#: Safest first: longer trajectories leave a place that the law misses sooner.
_FAR = (Setting(16, 0.2), Setting(6, 0.2), Setting(6, 0.8), Setting(3, 0.8), _LANGEVIN)


@pytree_dataclass
class TunedExcursions(Excursions):
    """The user set neither the region nor the kernel, so the advice is about the target."""

    must_leave = False
    cap_advice = 'The kernel sticks where the fitted law has no mass: reparameterise the target, try method="restore"'
    tail_advice = "Raise target_ess, or reparameterise the target so that it has lighter tails and no narrow necks."


@dataclasses.dataclass
class _Tuner:
    problem: Problem
    cover: Cover
    steps: list[float]  # of MALA and of HMC
    overlap: float = 1.0  # the share of the law's draws that the Langevin setting accepts

    def sampler(self, setting: Setting) -> Excursions:
        """Every setting has the same shapes, so all share one compiled program."""
        (target, law, scale, log_evidence), long = self.cover, setting.leapfrogs > 1
        step, jitter = as_float(self.steps[long]), as_float(0.8 if long else 0.3)
        kernel = Hamiltonian(step, np.int32(setting.leapfrogs), jitter, scale=scale, gradient=np.True_)
        return TunedExcursions(target, law, as_float(log_evidence + math.log(setting.ratio)), None, True, kernel)

    def expected_steps(self, setting: Setting) -> float:
        """Roughly the trials and the kernel's steps of one excursion."""
        return (setting.ratio + setting.leapfrogs) / min(setting.ratio, 1) / max(self.overlap, 0.02)

    def pilot(self, setting: Setting, effort: float = 1.0) -> Harvest:
        steps = self.expected_steps(setting)
        count = max(int(effort * min(_PILOT_STEPS / steps, _MOST)), _FEWEST)
        return self.problem.pilot(self.sampler(setting), count, max_steps=int(_PATIENCE * steps))

    def adapt(self, setting: Setting) -> None:
        """Move the step towards a good acceptance rate."""
        for update in range(4):
            counters = self.pilot(setting, effort=0.25).sums.counters
            if not counters["teleports"]:
                raise SamplingError(
                    "No draw from the fitted law was accepted, so it is too far from the target for kkt to teleport. "
                    'Try method="restore", or reparameterise the target.'
                )
            if setting == _LANGEVIN:
                self.overlap = counters["teleports"] / counters["trials"]
            long = setting.leapfrogs > 1
            factor = Controller(0.85 if long else 0.65).factor(
                (counters["accepted"] + 1) / (counters["transitions"] + 2), update
            )
            self.steps[long] *= factor
            if 0.8 < factor < 1.25:
                break

    def choose(self) -> Setting:
        """MALA if its excursions are even. Otherwise the most efficient setting."""
        self.adapt(_LANGEVIN)
        settings = _NEAR if self.overlap > _CLOSE else _FAR
        if settings is _NEAR:
            harvest = self.pilot(_LANGEVIN, effort=2.0)
            if not _trouble(harvest) and tails.largest_share(harvest.sums).max() < _EVEN:
                return _LANGEVIN
        self.adapt(Setting(6, 0.8))
        # A later setting must be clearly better.
        return settings[np.argmax([self.efficiency(setting) / 1.2**index for index, setting in enumerate(settings)])]

    def efficiency(self, setting: Setting) -> float:
        harvest = self.pilot(setting)
        sums = harvest.sums
        return ess_per_replicate(sums) * sums.replicates / sums.steps * (0.1 if _trouble(harvest) else 1.0)


def _trouble(harvest: Harvest) -> str | None:
    if shape := tails.heavy_shape(harvest.sums, harvest.heaviest):
        return f"their lengths in a pilot had a heavy tail, of Pareto shape {shape:.2f}"
    if (sums := harvest.sums).capped:
        return f"{sums.capped} of {sums.replicates:,} in a pilot were far too long"
    if sums.weight_ess < 0.02 * sums.replicates:
        return f"{sums.replicates:,} in a pilot were worth only {sums.weight_ess:.0f} equal ones"
    return None


def tune(problem: Problem) -> Plan:
    size = problem.target.dimension
    tuner = _Tuner(problem, cover(problem), [1.4 / size ** (1 / 6), 1.2 / size ** (1 / 4)])
    setting = tuner.choose()
    # A fresh pilot measures the winner, since its own was partly lucky.
    harvest = tuner.pilot(setting, effort=2.0)
    kernel = f"{setting.leapfrogs} leapfrog steps of {tuner.steps[setting.leapfrogs > 1]:.2g}"
    plan = Plan(
        tuner.sampler(setting),
        ess_per_replicate(harvest.sums),
        harvest.sums.steps / harvest.sums.replicates,
        min_replicates=4096,
        max_steps=int(_MAIN_PATIENCE * tuner.expected_steps(setting)),
        notes=(f"Excursions: transitions of {kernel}, and an envelope of {setting.ratio:g} times the evidence.",),
    )
    if trouble := _trouble(harvest):
        return plan.distrusted(
            Doubt(
                "heavy-tail",
                f"The excursions misbehave ({trouble}), so the error bars cannot be trusted. Reparameterise the "
                "target.",
            )
        )
    return plan
