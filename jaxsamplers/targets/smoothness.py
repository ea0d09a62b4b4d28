"""Refusing a target that derivatives do not describe, for the methods that have no accept step to correct them."""

import numpy as np

from jaxsamplers.base.names import element_names
from jaxsamplers.targets import gaps, kinks
from jaxsamplers.targets.segments import Evaluate
from jaxsamplers.targets.target import Target

_ADVICE = "This method goes by derivatives alone, so its answer would be wrong."


def check(target: Target, points: np.ndarray, *, order: int, evaluate: Evaluate) -> None:
    """Raise unless derivatives up to `order`, 1 or 2, describe the target between some rows of `points`."""
    points = np.asarray(points, np.float64)
    jump, drift = gaps.find_gaps(evaluate, points)
    if jump:
        raise ValueError(
            f"The target has a jump of {jump:.2g}, as a comparison or floor gives. {_ADVICE} Smooth it, or use one "
            'with an accept step, such as "restore" or "coupled-hmc".'
        )
    if drift:
        raise ValueError(
            f"The gradient of the target disagrees with its values, by about {drift:.2g} between two typical points. "
            f"{_ADVICE} Look for a stop_gradient, a rounding or a custom derivative that is wrong."
        )
    if order > 1 and (coordinate := kinks.find_kink(evaluate, points)) is not None:
        name = element_names(target.layout.unflatten(points[0]))[coordinate]
        raise ValueError(
            f"The target has a kink: its derivative in {name} jumps, as that of abs or maximum does. It has no "
            "second derivatives there, and a diffusion's regeneration rate needs them. Smooth it, or use jump Restore."
        )
