"""What the regenerative recipes choose between: a kernel, and the size of the constant that multiplies the law."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsamplers.auto.recipe import step_factor
from jaxsamplers.base.trees import as_float
from jaxsamplers.kernels.hamiltonian import Hamiltonian


class Setting(NamedTuple):
    leapfrogs: int  # 0 is a random walk, and 1 is MALA
    ratio: float  # the constant over the evidence

    @property
    def kind(self) -> int:
        """0 for RWM, 1 for MALA and 2 for HMC."""
        return min(self.leapfrogs, 2)

    @property
    def steps_a_tour(self) -> float:
        """For jump Restore."""
        return 1 + max(self.leapfrogs, 1) / self.ratio


class StepSizes:
    """One for each kind of kernel, on a whitened target."""

    def __init__(self, dimension: int) -> None:
        self.sizes = [2.4 / dimension ** (1 / 2), 1.4 / dimension ** (1 / 6), 1.2 / dimension ** (1 / 4)]

    def kernel(self, setting: Setting, scale: np.ndarray) -> Hamiltonian:
        """Every setting has the same shapes, so all share one compiled program."""
        return Hamiltonian(
            step_size=as_float(self.sizes[setting.kind]),
            num_steps=np.int32(max(setting.leapfrogs, 1)),
            jitter=as_float(0.8 if setting.leapfrogs > 1 else 0.3),
            scale=as_float(scale),
            gradient=np.bool_(setting.leapfrogs > 0),
        )

    def adapt(self, setting: Setting, counters: Mapping[str, float]) -> float:
        """Move the step towards a good acceptance rate, given a pilot's counters. Return the factor."""
        wanted, power = ((0.3, 1), (0.65, 3), (0.85, 2))[setting.kind]
        factor = step_factor(counters["accepted"], counters["transitions"], wanted, power)
        self.sizes[setting.kind] *= factor
        return factor

    def describe(self, setting: Setting) -> str:
        name = ("RWM", "MALA", f"HMC with {setting.leapfrogs} leapfrog steps")[setting.kind]
        return f"{name}, step {self.sizes[setting.kind]:.2g}"


def best(settings: Sequence[Setting], score: Callable[[Setting], float], margin: Callable[[Setting], float]) -> Setting:
    """The setting that scores highest. They come safest first, and a later one must win by its margin."""
    chosen, highest = settings[0], 0.0
    for setting in settings:
        if (value := score(setting)) > margin(setting) * highest:
            chosen, highest = setting, value
    return chosen
