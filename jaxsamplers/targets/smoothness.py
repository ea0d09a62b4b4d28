"""Refusing a target that derivatives do not describe, for the methods that have no accept step to correct them."""

import jax
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import as_float
from jaxsamplers.targets import gaps, kinks
from jaxsamplers.targets.segments import PIECES, Evaluate
from jaxsamplers.targets.target import Target

_BATCH = (PIECES + 1) * kinks.SEGMENTS
_ADVICE = "This method goes by derivatives alone, so its answer would be wrong."


def check(target: Target, points: Array | np.ndarray, *, order: int, evaluate: Evaluate | None = None) -> None:
    """Raise unless derivatives up to `order`, 1 or 2, describe the target between some rows of `points`.

    `evaluate` saves a compilation, if the caller has one. Under a transformation there are no numbers to check.
    """

    def in_batches(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = [_slopes(target, batch) for batch in np.split(as_float(rows), len(rows) // _BATCH)]
        values, gradients = (np.concatenate(part, dtype=np.float64) for part in zip(*parts, strict=True))
        return values, gradients

    if checks.is_traced(points):
        return
    points = np.asarray(points, np.float64)
    if evaluate is None and checks.is_traced(_slopes(target, as_float(points[:_BATCH]))):
        return
    evaluate = evaluate or in_batches
    jump, drift = gaps.find_gaps(evaluate, points)
    if jump:
        raise ValueError(
            f"logdensity has a jump of {jump:.2g}, as a comparison or floor gives. {_ADVICE} Smooth it, or use one "
            'with an accept step, such as "restore" or "coupled-hmc".'
        )
    if drift:
        raise ValueError(
            f"The gradient of logdensity disagrees with its values, by about {drift:.2g} between two typical points. "
            f"{_ADVICE} Look for a stop_gradient, a rounding or a custom derivative that is wrong."
        )
    if order > 1 and (coordinate := kinks.find_kink(evaluate, points)) is not None:
        name = element_names(target.layout.unflatten(points[0]))[coordinate]
        raise ValueError(
            f"logdensity has a kink: its derivative in {name} jumps, as that of abs or maximum does. It has no "
            "second derivatives there, and a diffusion's regeneration rate needs them. Smooth it, or use jump Restore."
        )


@jax.jit
def _slopes(target: Target, points: Array) -> tuple[Array, Array]:
    batch = int(np.clip(2**22 // target.footprint, 1, len(points)))
    return jax.lax.map(jax.value_and_grad(target.raw), points, batch_size=1 << (batch.bit_length() - 1))
