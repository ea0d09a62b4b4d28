"""What the Kick-Kac samplers have in common."""

import abc
from collections.abc import Mapping

from jax import Array

from jaxsamplers.base.trees import PyTree, pytree_dataclass
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.results.sums import Sums
from jaxsamplers.targets.target import Target

METHOD = "kkt"


@pytree_dataclass
class Teleporter(Sampler):
    """A step has weight 1 if it ends at a state Y of the process, and counts in "teleports" if Y came by one."""

    target: Target

    @abc.abstractmethod
    def check_counters(self, counters: Mapping[str, float]) -> None:
        """Raise `SamplingError` if these totals show a broken assumption."""

    def check(self, sums: Sums) -> None:
        self.check_counters(sums.counters)

    def from_first_step(self, num_steps: int) -> "Teleporter":
        """The same process, set to report its first `num_steps` states."""
        return self

    def position(self, point: Array) -> PyTree:
        return self.target.position(point)

    @property
    def footprint(self) -> int:
        return self.target.footprint
