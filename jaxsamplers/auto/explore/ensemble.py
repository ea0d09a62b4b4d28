"""The chains. They, every other evaluation of tuning, and the main run of `auto` share one compiled program."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsamplers.adaptation import steering
from jaxsamplers.adaptation.tape import CHAINS, Order, Turn
from jaxsamplers.auto.fit.whole import blank
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.names import element_names
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.engine.failures import ModelError
from jaxsamplers.engine.lanes import Job
from jaxsamplers.engine.stepping import Stepper
from jaxsamplers.maps.transport import Atlas, Transport, for_chains
from jaxsamplers.targets.target import Target

_LOOKS = 64  # rounds of draws, in the search for a place where a model raises
_REACH = 6.0  # standard deviations, within which a target that may fail is explored


def move(step: float, leapfrogs: int, *, width: float = 1, kept: bool = True, **order: Any) -> Turn:
    """A transition of every chain. `width` is the target's behind the map."""
    return Turn(Order(step, leapfrogs, reach=_REACH * width, **order), kept=kept)


def put(points: np.ndarray, mode: int = 0, level: int = steering.POINT, **turn: Any) -> Turn:
    """The chains start again from these rows, behind the map."""
    return Turn(Order(reach=_REACH, level=level, mode=mode), points, **turn)


def batches(count: int) -> np.ndarray:
    """Indices for all the chains at a time. The last row is filled by starting again."""
    return np.arange(count + -count % CHAINS).reshape(-1, CHAINS) % count


def _log_pullbacks(records: dict[str, np.ndarray]) -> np.ndarray:
    # Far out the two terms cancel, so what rounding may have added is taken off.
    share = 0.5 + 4 * float(np.finfo(float_dtype()).eps)
    log_pullbacks = records["log_ratios"] - share * np.einsum(
        "...i,...i", records["points"], records["points"], dtype=float
    )
    return np.where(np.isfinite(log_pullbacks), log_pullbacks, -np.inf)


Report = Callable[[str, int], None]


class Ensemble:
    """Chains on a target behind a map, and a count of the evaluations that tuning has spent.

    `report(stage, spent)` hears of its progress. Only its own methods change it.
    """

    def __init__(self, target: Target, fn: TracedFunction | None, rng: np.random.Generator, report: Report) -> None:
        self.fn, self.stage = fn, "compiling"
        self.restart(rng, report)
        self._steppers: dict[Any, Stepper] = {}
        self.aim(target)

    def restart(self, rng: np.random.Generator, report: Report = lambda *_: None) -> None:
        """With these random numbers and nothing spent, so that what follows does not depend on what went before."""
        self.rng, self._report, self.spent = rng, report, 0
        self.granted = 0  # evaluations beyond the budget

    def grant(self, evaluations: int) -> None:
        self.granted += evaluations

    def aim(self, target: Target) -> None:
        self.target = target
        self._failure: tuple[ModelError, np.ndarray] | None = None  # the last that a visit met, and its position
        self._sampler = steering.chains(target, transport := blank(target))
        self.use(transport)

    def begin(self, stage: str) -> None:
        self.stage = stage
        self.spend(0)

    def spend(self, evaluations: int) -> None:
        self.spent += evaluations
        self._report(self.stage, self.spent)

    def use(self, transport: Transport | Atlas) -> None:
        """Change the map. The chains must then be put somewhere."""
        sampler = dataclasses.replace(self._sampler, transport=for_chains(transport))
        if (structure := jax.tree.structure(sampler)) not in self._steppers:
            self._steppers[structure] = Stepper(Job(sampler, self.fn), CHAINS)
        self._stepper = self._steppers[structure]
        self._sampler = self._stepper.team.share(sampler)

    def play(self, turns: Sequence[Turn], *names: str) -> list[np.ndarray]:
        """The named records of the tape, with an axis for the turns that are kept and then one for the chains.

        "log_pullbacks" is the log of the pullback density, which is that of a point behind the map, but for a constant.
        """
        return self._play(turns, names, self._recover)

    def _play(self, turns: Sequence[Turn], names: Sequence[str], recover: Callable[..., None] | None) -> list[Any]:
        words, first, filled = self.rng.integers(2**32, size=2, dtype=np.uint32), 0, 0
        records = self._blanks(names, sum(turn.kept for turn in turns))
        while first < len(turns):  # A model that may raise has a call for each, so that the one at fault is known.
            some = turns[first:][: 1 if self.target.function.may_fail else self._stepper.room(turns[first:])]
            try:
                self._call(words, some, first)
            except ModelError as error:
                if recover is None:
                    raise
                recover(error, words, some[0], first)
            kept, first = [index for index, turn in enumerate(some) if turn.kept], first + len(some)
            for name, record in records.items() if kept else ():
                self._stepper.read(name, kept, record[filled : filled + len(kept)])
            filled += len(kept)
        return [_log_pullbacks(records) if name == "log_pullbacks" else records[name] for name in names]

    def _blanks(self, names: Sequence[str], turns: int) -> dict[str, np.ndarray]:
        needed = (part for name in names for part in (("log_ratios", "points") if name == "log_pullbacks" else (name,)))
        return {name: self._stepper.blank(name, turns) for name in needed}

    def _call(self, words: np.ndarray, turns: Sequence[Turn], first: int) -> None:
        self.spend(CHAINS * sum(turn.order.leapfrogs for turn in turns))
        self._stepper.play(Job(self._sampler, self.fn), words, turns, first)

    def _recover(self, error: ModelError, words: np.ndarray, turn: Turn, number: int) -> None:
        """A move is tried closer in, and at last with no step. The points that chains are put at must be sound."""
        order = turn.order
        if turn.points is not None:
            self.visit(turn.points, mode=order.mode, level=order.level)
            self.check_no_failure()
            raise error
        for share in (1 / 2, 1 / 4):
            with contextlib.suppress(ModelError):
                return self._call(words, [Turn(order._replace(reach=share * order.reach))], number)
        return self._call(words, [Turn(order._replace(step_size=0.0, leapfrogs=1, reach=0.0))], number)

    def visit(self, rows: np.ndarray, *names: str, mode: int = 0, level: int = steering.POINT) -> list[np.ndarray]:
        """Read at any number of points, with NaN where the model raises. The chains lose their places."""
        groups = batches(len(rows))
        try:
            seen = self._play([put(rows[group], mode, level) for group in groups], names, None)
        except ModelError as error:
            if len(rows) > 1:
                parts = np.array_split(rows, max(len(groups), 2))
                seen = [self.visit(part, *names, mode=mode, level=level) for part in parts]
                return [np.concatenate(part) for part in zip(*seen, strict=True)]
            point, place = as_float(rows[0]), self._sampler.transport.place
            position = rows[0] if level == steering.POSITION else np.asarray(place(point, jax.numpy.int32(mode))[0])
            self._failure, blanks = (error, position), self._blanks(names, 1)
            seen = [np.full_like(blanks["log_ratios" if name == "log_pullbacks" else name], np.nan) for name in names]
        return [part.reshape(-1, *part.shape[2:])[: len(rows)] for part in seen]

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
        values, gradients = self.visit(positions, "logdensities", "gradients", level=steering.POSITION)
        return values, gradients

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The flattened `fn` at those rows."""
        return self.visit(positions, "values", level=steering.POSITION)[0]

    def probe(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with -inf and a zero gradient wherever they are not finite."""
        values, gradients = self.raw(positions)
        inside = np.isfinite(values)
        return np.where(inside, values, -np.inf), np.where(inside[:, None] & np.isfinite(gradients), gradients, 0.0)
