"""The chains. They, every other evaluation of tuning, and the main run of `auto` share one compiled program."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.auto.fit.whole import blank
from jaxsamplers.base.tracing import Pinned
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.stepping import Stepper
from jaxsamplers.maps.transport import Atlas, Transport, for_device
from jaxsamplers.restore import annealed
from jaxsamplers.restore.annealed import State
from jaxsamplers.targets.target import Target

CHAINS = 32

#: Where the arrays that can be read are in a lane.
_PLACES = {
    "points": "state.spot.point",
    "positions": "state.spot.position",
    "gradients": "state.spot.gradient",
    "logdensities": "state.spot.logdensity",
    "log_ratios": "state.spot.log_ratio",
    "forces": "state.spot.force",
    "outside": "state.path.outside",
    "values": "current.total",
}


class Ensemble:
    """Chains on a target behind a map, and a count of the evaluations that tuning has spent.

    `report(stage, spent)` hears of its progress.
    """

    def __init__(
        self, target: Target, fn: Pinned | None, rng: np.random.Generator, report: Callable[[str, int], None]
    ) -> None:
        self.target, self.fn, self.rng, self.report = target, fn, rng, report
        self.stage, self.spent = "compiling", 0
        self._steppers: dict[Any, Stepper] = {}
        self._sampler = annealed.chains(target, transport := blank(target))
        self.use(transport)

    def begin(self, stage: str) -> None:
        self.stage = stage
        self.spend(0)

    def spend(self, evaluations: int) -> None:
        self.spent += evaluations
        self.report(self.stage, self.spent)

    def use(self, transport: Transport | Atlas) -> None:
        """Change the map. The chains must then be put somewhere."""
        sampler = dataclasses.replace(self._sampler, transport=for_device(transport))
        if (structure := jax.tree.structure(sampler)) not in self._steppers:
            self._steppers[structure] = Stepper(Job(sampler, self.fn), CHAINS)
        self._stepper = self._steppers[structure]
        self._sampler = self._stepper.place(sampler)
        self._numbers: dict[str, Any] = {}

    def move(self, step: float, leapfrogs: int, *, power: float = 1.0, heat: float = 1.0, pace: Any = None) -> None:
        """One transition of every chain. `pace` gives each a factor of its own on the step, from now on."""
        numbers = {
            "step_size": as_float(step),
            "leapfrogs": np.int32(leapfrogs),
            "power": as_float(power),
            "heat": as_float(heat),
        }
        changed = {name: value for name, value in numbers.items() if self._numbers.get(name) != value}
        self._sampler, self._numbers = dataclasses.replace(self._sampler, **self._stepper.place(changed)), numbers
        if pace is not None:
            self._stepper.write(lambda state, pace: state._replace(pace=pace), as_float(pace))
        self._stepper.step(Job(self._sampler, self.fn), self.rng)
        self.spend(CHAINS * leapfrogs)

    def put(self, points: np.ndarray, mode: int = 0, level: int = annealed.POINT) -> None:
        """Start the chains from these rows, behind the map."""

        def edit(state: State, point: Any, level: Any, mode: Any, pace: Any) -> State:
            return state._replace(spot=state.spot._replace(point=point), level=level, mode=mode, pace=pace)

        labels = (np.full(CHAINS, label, np.int32) for label in (level, mode))
        self._stepper.write(edit, as_float(points), *labels, as_float(np.ones(CHAINS)))
        self.move(1.0, 1)

    def read(self, name: str) -> np.ndarray:
        """A row for each chain: one of `_PLACES`, or a counter of the last transition."""
        if name == "heights":  # the log-density behind the map, but for a constant
            # Far out the two terms cancel, so what rounding may have added is taken off.
            share = 0.5 + 4 * float(np.finfo(float_dtype()).eps)
            heights = self.read("log_ratios") - share * np.sum(self.read("points") ** 2, axis=1)
            return np.where(np.isfinite(heights), heights, -np.inf)
        return self._stepper.read(
            operator.attrgetter(_PLACES[name]) if name in _PLACES else lambda lane: lane.tally.counters[name]
        )

    def visit(self, rows: np.ndarray, *names: str, level: int = annealed.POINT) -> list[np.ndarray]:
        """Read at any number of points. The chains lose their places."""
        parts = []
        for start in range(0, len(rows), CHAINS):
            self.put(rows[np.minimum(np.arange(start, start + CHAINS), len(rows) - 1)], level=level)
            parts.append([self.read(name) for name in names])
        return [np.concatenate(part)[: len(rows)] for part in zip(*parts, strict=True)]

    def raw(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities and gradients at rows of the user's coordinates, NaN and all."""
        values, gradients = self.visit(positions, "logdensities", "gradients", level=annealed.POSITION)
        return values, gradients

    def probe(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with -inf and a zero gradient wherever they are not finite."""
        values, gradients = self.raw(positions)
        inside = np.isfinite(values)
        return np.where(inside, values, -np.inf), np.where(inside[:, None] & np.isfinite(gradients), gradients, 0.0)
