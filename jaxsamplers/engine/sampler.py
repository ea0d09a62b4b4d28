"""What the engine asks of a method: a small state machine for one replicate."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxsamplers.base.trees import PyTree
from jaxsamplers.results.estimate import Guarantee
from jaxsamplers.results.sums import Sums
from jaxsamplers.results.tails import DOMINANT_SHARE


class Info(NamedTuple):
    """What one step adds to its replicate.

    Attributes:
        point: where the step is to be counted, as `sampler.position` takes it.
        weight: its weight, which may be zero or negative. A vector of k weights counts k points, on a
            leading axis of `point`.
        done: whether the replicate ends with this step.
        evaluations: the evaluations of the target that the step needed.
        draw: one (point, weight) offered to the store of draws. None offers `point`, or one of several by
            its weight. It has no weight before the replicate's first step that has some.
        counters: scalars to sum over every step of the run.
        maxima: scalars to maximise over every step of the run.
        records: scalars that describe the replicate, read at its last step.
        drifts: scalars to sum over each replicate. Those totals, and their squares, are added to the counters.
    """

    point: PyTree
    weight: Any
    done: Any
    evaluations: Any = 1
    draw: tuple[PyTree, Any] | None = None
    counters: Mapping[str, Any] = {}
    maxima: Mapping[str, Any] = {}
    records: Mapping[str, Any] = {}
    drifts: Mapping[str, Any] = {}


@dataclasses.dataclass(frozen=True)
class Harvest:
    """What the engine gathered from a run."""

    sums: Sums
    draws: PyTree  # equally weighted positions
    owners: np.ndarray  # the replicate that gave each
    heaviest: np.ndarray  # the largest weights of whole replicates
    records: dict[str, np.ndarray]  # `Info.records` of the first `MAX_RECORDS` replicates, in order


@dataclasses.dataclass(frozen=True)
class Verdict:
    """A sampler's reading of a run. The engine adds the warnings that hold for every method."""

    method: str
    guarantee: Guarantee
    log_evidence: float | None = None
    log_evidence_stderr: float | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = dataclasses.field(default_factory=dict)


class Sampler(abc.ABC):
    """One replicate of a method, advanced one evaluation of the target at a time.

    A subclass is a `pytree_dataclass`. `init` and `step` are pure and written for one replicate: the engine
    maps them over lanes, where both sides of a `cond` run. So `step` selects a point and evaluates it once,
    and inner loops become phases of the state. It may be called again after `done`, and is then ignored.
    """

    #: Steps between refills. A lane idles for half of this after each replicate, and refilling costs
    #: about as much as a very cheap step, so set it near a twentieth of a replicate's length, up to 64.
    stride: ClassVar[int] = 1
    #: Where lanes go in the state's arrays: last suits short vectors, and first suits large arrays.
    lane_axis: ClassVar[int] = -1
    #: The most lanes that a CPU gets by default. A cheap step needs many, to spread the cost of its dispatch.
    #: A few long replicates need few, or most lanes sit idle while the longest ends.
    cpu_lanes: ClassVar[int] = 256
    #: What to change when a replicate reaches the step cap, and when a few replicates dominate.
    cap_advice: ClassVar[str] = "Choose parameters that end replicates sooner"
    tail_advice: ClassVar[str] = "Run more replicates."
    #: The share of a squared error from which one replicate is warned of.
    dominant_share: ClassVar[float] = DOMINANT_SHARE

    @abc.abstractmethod
    def init(self, key: Array) -> PyTree:
        """The state at the start of a replicate. Every lane runs this at every refill, so keep it cheap."""

    @abc.abstractmethod
    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        """Advance the replicate by one step."""

    @abc.abstractmethod
    def conclude(self, harvest: Harvest) -> Verdict:
        """Name the guarantee, and any broken assumption, once the run has ended. This runs on the host."""

    def restart(self, key: Array, state: Any) -> PyTree:
        """Like `init`, but free to keep the parts of a lane's old state that the first step overwrites."""
        return self.init(key)

    def sketch(self, key: Array, state: Any) -> tuple[Any, Info]:
        """Anything with the shapes of a `step`. One that leaves the target out saves tracing it twice."""
        return self.step(key, state)

    def tape(self, values: int, lanes: int) -> Any:
        """An empty tape, if tuning steers this many lanes by one (`adaptation/tape.py`). `values` are averaged."""
        return None

    def position(self, point: PyTree) -> PyTree:
        """The user's position at one of the points that `step` reports."""
        return point

    def check(self, sums: Sums) -> None:  # noqa: B027
        """Raise `SamplingError` if the counters so far doom the run. This runs on the host, as it goes."""

    @property
    def max_steps(self) -> int:
        """The default cap on the steps of one replicate."""
        return 1_000_000

    @property
    def footprint(self) -> int:
        """Elements in the largest array that one step of one lane makes. It sets the default lane count."""
        return 1
