"""Whether a kernel from elsewhere keeps the target invariant, which no method can be right without."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.distributions.laws import Distribution, draw_points
from jaxsamplers.kernels.foreign import Foreign
from jaxsamplers.results.sums import DRIFT, DRIFT_SQUARED
from jaxsamplers.targets.target import Target

_POINTS = 32
#: BlackJAX's states whose `logdensity` leaves out a Gaussian prior.
_PARTIAL = ("EllipSliceState", "MarginalState")
_ALLOWED = 0.01  # in log-density
_GROUPS = 8  # of coordinates, whose sums are followed
_MAX_Z = 4.5


def _both(pair: tuple[Foreign, Target], point: Array) -> tuple[Array, Array]:
    kernel, target = pair
    return kernel.init(target.position(point)).logdensity, target.raw(point)


def check_density(kernel: Foreign, target: Target, where: Distribution | np.ndarray) -> Foreign:
    """Refuse a kernel whose state shows another log-density than the target's, at some rows or at draws from a law.

    Only in BlackJAX's states and in ours is it known what `logdensity` means.
    """
    state = kernel.init.output
    known = type(state).__module__.startswith(("blackjax.", "jaxsamplers.")) and type(state).__name__ not in _PARTIAL
    if not known or getattr(getattr(state, "logdensity", None), "shape", None) != () or checks.is_staging():
        return kernel
    points = where if isinstance(where, np.ndarray) else draw_points(where, target.layout, _POINTS, jax.random.key(0))
    theirs, ours = np.array(in_batches(_both, (kernel, target), np.asarray(points), size=_POINTS, hasty=True), float)
    underflows = (theirs == -np.inf) & (ours < np.log(np.finfo(float_dtype()).tiny))
    inside = np.isfinite(ours) & ~underflows
    if not inside.any():
        return kernel
    with np.errstate(invalid="ignore"):
        gaps = theirs[inside] - ours[inside]
        misses = abs(gaps - gaps[ours[inside].argmax()])
    sizes = np.nan_to_num(abs(theirs[inside]) + abs(ours[inside]), posinf=0.0)
    if np.mean(~(misses <= _ALLOWED + 100 * np.finfo(float_dtype()).eps * sizes)) > 2 / _POINTS:
        raise ValueError(
            "kernel was built on another density than logdensity(position, *args): their logarithms differ by more "
            f"than a constant, by up to {np.nan_to_num(misses, nan=np.inf, posinf=np.inf).max():.2g}. A kernel from "
            "elsewhere is not given args, so build it on lambda position: logdensity(position, *args)."
        )
    return kernel


def drifts(point: Array, logdensity: Array, first: Array, last: Array) -> dict[str, Array]:
    """`Info.drifts` for a step that may hold a tour's `first` point, its `last`, or both.

    If the kernel keeps the target invariant, those two points have the same law. So any function of them has a
    difference of mean zero. The functions here are the log-density, and sums of the coordinates' arcsinh.
    """
    tame = jnp.arcsinh(point)
    features = {"logdensity": logdensity} | {str(i): tame[i::_GROUPS].sum() for i in range(min(point.size, _GROUPS))}
    return {name: jnp.where(first == last, 0.0, jnp.where(last, value, -value)) for name, value in features.items()}


def doubts(counters: Mapping[str, Any]) -> tuple[str, ...]:
    """Warn if the tours' `drifts` do not average zero. Each is held to the root of its own sum of squares."""
    names = [name.removeprefix(DRIFT) for name in counters if name.startswith(DRIFT)]
    scores = [abs(counters[DRIFT + name]) / math.sqrt(counters[DRIFT_SQUARED + name] or 1) for name in names]
    if not (large := [score for score in scores if score > _MAX_Z]):
        return ()
    return (
        Doubt(
            "broken-assumption",
            f"The kernel does not keep the target invariant, so the answer is wrong: tours end {max(large):.0f} "
            "standard errors away from the law that they start from. Build it on the same log-density and the same "
            "data, and with an accept step.",
        ),
    )
