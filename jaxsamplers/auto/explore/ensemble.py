"""The chains. They, every other evaluation of tuning, and the main run of `auto` share one compiled program."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.auto.fit.whole import blank
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.names import element_names
from jaxsamplers.base.tracing import Pinned
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.engine.failures import ModelError
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.stepping import Stepper
from jaxsamplers.maps.transport import Atlas, Transport, for_device
from jaxsamplers.restore.jumps import annealed
from jaxsamplers.restore.jumps.annealed import State
from jaxsamplers.targets.target import Target

CHAINS = 32
_LOOKS = 64  # rounds of draws, in the search for a place where a model raises
_REACH = 6.0  # standard deviations, within which a fragile target is explored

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
        self.fn, self.rng, self.report = fn, rng, report
        self.stage, self.spent = "compiling", 0
        self._steppers: dict[Any, Stepper] = {}
        self.aim(target)

    def aim(self, target: Target) -> None:
        self.target = target
        self._failure: tuple[ModelError, np.ndarray] | None = None  # the last that a visit met, and its position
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

    def move(
        self, step: float, leapfrogs: int, *, power: float = 1, heat: float = 1, pace: Any = None, width: float = 1
    ) -> None:
        """One transition of every chain. `pace` gives each a factor of its own on the step, from now on.

        `width` is the target's behind the map. A model that raises is tried closer in, and at last with no step.
        """
        if pace is not None:
            self._stepper.write(lambda state, pace: state._replace(pace=pace), as_float(pace))
        for reach in _REACH * width * np.array([1, 1 / 2, 1 / 4]):
            with contextlib.suppress(ModelError):
                return self._step(leapfrogs, step_size=step, power=power, heat=heat, reach=reach)
        return self._step(1, step_size=0.0, power=power, heat=heat, reach=0.0)

    def _step(self, leapfrogs: int, **reals: float) -> None:
        numbers = {name: as_float(value) for name, value in reals.items()}
        numbers["leapfrogs"] = np.int32(leapfrogs)
        self.spend(CHAINS * leapfrogs)
        self._stepper.step(Job(dataclasses.replace(self._sampler, **numbers), self.fn), self.rng)

    def put(self, points: np.ndarray, mode: int = 0, level: int = annealed.POINT) -> None:
        """Start the chains from these rows, behind the map."""
        try:
            self._put(points, mode, level)
        except ModelError:
            self.visit(points, mode=mode, level=level)
            self.check_no_failure()
            raise

    def _put(self, points: np.ndarray, mode: int, level: int) -> None:
        def edit(state: State, point: Any, level: Any, mode: Any, pace: Any) -> State:
            return state._replace(spot=state.spot._replace(point=point), level=level, mode=mode, pace=pace)

        labels = (np.full(CHAINS, label, np.int32) for label in (level, mode))
        self._stepper.write(edit, as_float(points), *labels, as_float(np.ones(CHAINS)))
        self._step(1, step_size=1.0, power=1.0, heat=1.0, reach=_REACH)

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

    def visit(self, rows: np.ndarray, *names: str, mode: int = 0, level: int = annealed.POINT) -> list[np.ndarray]:
        """Read at any number of points, with NaN where the model raises. The chains lose their places."""

        def together(some: np.ndarray) -> list[np.ndarray]:
            try:
                self._put(some[np.minimum(np.arange(CHAINS), len(some) - 1)], mode, level)
            except ModelError as error:
                if len(some) > 1:
                    return [np.concatenate(part) for part in zip(*map(together, np.array_split(some, 2)), strict=True)]
                point, place = as_float(some[0]), self._sampler.transport.place
                self._failure = (
                    error,
                    some[0] if level == annealed.POSITION else np.asarray(place(point, jax.numpy.int32(mode))[0]),
                )
                return [self.read(name)[:1] * np.nan for name in names]
            return [self.read(name)[: len(some)] for name in names]

        parts = [together(rows[start : start + CHAINS]) for start in range(0, len(rows), CHAINS)]
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def check_no_failure(self) -> None:
        """Say where the model last raised an error, if it has."""
        if self._failure is not None:
            error, position = self._failure
            labels = element_names(self.target.layout.unflatten(position))
            where = ", ".join(f"{label} = {value:.6g}" for label, value in zip(labels[:8], position, strict=False))
            raise SamplingError(
                f"The model raised an error at {where}{', ...' * (len(labels) > 8)}, where the target has mass: "
                f"{error.reason} Mend it there, or have it return -inf."
            ) from error

    def locate_failure(self, transport: Transport | Atlas) -> None:
        """After a run behind this map has failed, look for a place where the model raises, from the middle outwards."""
        self.use(transport)
        self._failure = None
        for width in np.linspace(1, 3, _LOOKS):
            self.visit(width * self.rng.standard_normal((CHAINS, self.target.dimension)))
            self.check_no_failure()

    def raw(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities and gradients at rows of the user's coordinates, NaN and all."""
        values, gradients = self.visit(positions, "logdensities", "gradients", level=annealed.POSITION)
        return values, gradients

    def probe(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with -inf and a zero gradient wherever they are not finite."""
        values, gradients = self.raw(positions)
        inside = np.isfinite(values)
        return np.where(inside, values, -np.inf), np.where(inside[:, None] & np.isfinite(gradients), gradients, 0.0)
