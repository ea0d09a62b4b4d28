"""How many particles and lanes fit in memory."""

import dataclasses

from jaxsamplers.base.trees import float_dtype
from jaxsamplers.smc.model import Model

_KEPT_PATHS = 80  # a lane's buffers of draws, and the states of its chain
_CPU_PARTICLES = 2048  # over all lanes: beyond this, lanes add no speed and idle behind the longest draw


@dataclasses.dataclass(frozen=True)
class Budget:
    """The bytes that one device may spend on particles."""

    model: Model
    limit: float

    @property
    def _a_particle(self) -> int:
        """Its history of states, ancestors and weights with room for one copy, and one step's working arrays."""
        model = self.model
        return 2 * model.horizon * (model.state_bytes + 8) + 4 * (model.footprint + 4) * float_dtype().itemsize

    def lane_bytes(self, size: int) -> int:
        return size * self._a_particle + _KEPT_PATHS * self.model.horizon * self.model.state_bytes

    @property
    def most_particles(self) -> int:
        return min(int((self.limit - self.lane_bytes(0)) // self._a_particle), 2**24)

    def check(self, size: int, lanes: int | None) -> None:
        """Refuse a job that cannot fit."""
        if self.lane_bytes(size) > self.limit:
            raise ValueError(
                f"One lane of {size:,} particles over a horizon of {self.model.horizon:,} needs "
                f"{self.lane_bytes(size):.3g} bytes, more than memory_budget = {self.limit:.3g}. Raise "
                "memory_budget, or use fewer particles or a shorter horizon."
            )
        if lanes is not None and lanes * self.lane_bytes(size) > self.limit:
            raise ValueError(
                f"{lanes:,} lanes of {size:,} particles need {lanes * self.lane_bytes(size):.3g} bytes, more than "
                f"memory_budget = {self.limit:.3g}. Lower lanes, or leave it out."
            )

    def lanes(self, size: int, tasks: int, platform: str) -> int:
        """A power of 2 that fits and is worth having, for so many draws or sweeps."""
        useful = min(_CPU_PARTICLES // size, tasks // 16) if platform == "cpu" else tasks
        most = max(1, min(useful, int(self.limit // self.lane_bytes(size)), 65_536))
        return 1 << (most.bit_length() - 1)
