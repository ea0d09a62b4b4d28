"""Checking a target's batched, optimised values and gradients against a plain evaluation of the same function.

The plain one takes one point at a time, and is compiled with no optimisation, so it shares neither the batching rules
nor the rewrites that could be at fault.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.distributions.laws import Distribution, draw_points
from jaxsamplers.engine.failures import ModelError, translated
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.targets import gaps, smoothness
from jaxsamplers.targets.segments import Evaluate
from jaxsamplers.targets.target import Target, logdensities_at

NOTE = (
    "The optimised program computed the log-density or its gradient wrongly, which is a fault of the compiler or of "
    "this library, so the run was compiled without optimisation. That is right but slower."
)
POINTS = 16
_FEWEST = 2  # points that must disagree. One may lie within rounding of a kink or a jump.
_SHARE = 0.01  # of a gradient's size, or of one unit of log-density, that counts as a disagreement
_LARGEST_NUDGE = 1e-4  # relative to the point
_STEP, _LONGEST = 1e-5, 1e-3  # of a central difference: in log-density, and relative to a coordinate


def _one_by_one(target: Target, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(jax.value_and_grad(target.raw), points)


def _over_lanes(target: Target, columns: Array) -> tuple[Array, Array]:
    return map_lanes(jax.value_and_grad(target.raw), columns)


def _plain(target: Target, points: np.ndarray) -> np.ndarray:
    """A row for each point: its log-density, and then its gradient."""
    with translated():
        return np.column_stack(compiled(_one_by_one, hasty=True)(target, as_float(points))).astype(np.float64)


def _batched(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log-densities and gradients at rows, computed as the engine's lanes compute them."""
    count, lanes = len(points), 1 << int(np.clip(2**22 // target.footprint, 1, 256)).bit_length() - 1
    batches = as_float(points)[np.arange(count + -count % lanes) % count].reshape(-1, lanes, points.shape[1])
    values, gradients = zip(*(compiled(_over_lanes)(target, batch.T) for batch in batches), strict=True)
    return np.hstack(values, dtype=np.float64)[:count], np.hstack(gradients, dtype=np.float64).T[:count]


def _matches_differences(double: Target, points: np.ndarray, found: np.ndarray) -> bool:
    """Whether rows of values and gradients agree with plain values in float64, and with their central differences.

    That spares compiling a second gradient. Each step is in a direction along which every coordinate counts alike.
    """
    points, gradients, epsilon = as_float(points).astype(np.float64), found[:, 1:], np.finfo(float_dtype()).eps
    sizes = np.fmax(abs(gradients), np.median(np.nan_to_num(abs(gradients)), axis=0))
    steps = np.fmin(_STEP / sizes, _LONGEST * np.maximum(abs(points), 1))
    steps *= np.random.RandomState(0).choice([-1, 1], points.shape)
    with jax.enable_x64(True):
        before, after = logdensities_at(double, np.vstack([points - steps, points + steps])).reshape(2, -1)
    values, rises = (before + after) / 2, (after - before) / 2
    level = abs(found[:, 0] - values) <= _SHARE + 1000 * epsilon * abs(values)
    sloped = abs(np.sum(gradients * steps, axis=1) - rises) <= _SHARE * abs(sizes * steps).max(axis=1)
    return bool(np.sum(~((level & sloped) | ~(np.isfinite(values) | np.isfinite(found[:, 0])))) < _FEWEST)


def _disagreement(target: Target, points: np.ndarray, evaluate: Evaluate, double: Target | None = None) -> str | None:
    """What `evaluate` gets wrong by more than rounding, in words."""
    found = np.column_stack(evaluate(points))
    if double is not None and not target.function.may_fail and _matches_differences(double, points, found):
        return None
    if target.function.may_fail:  # where it gave NaN it may have raised, and would again
        if not len(sound := np.flatnonzero(~np.isnan(found[:, 0]))):
            return None
        points, found = (array[np.resize(sound, len(points))] for array in (points, found))
    plain, epsilon = _plain(target, points), float(np.finfo(float_dtype()).eps)
    sizes = np.where(np.isfinite(plain), abs(plain), 0.0)
    allowed = _SHARE * (sizes + np.median(sizes, axis=0)) + 100 * epsilon * sizes[:, 1:].max(axis=1, keepdims=True)
    allowed[:, 0] = _SHARE + 1000 * epsilon * sizes[:, 0]
    wrong = np.isfinite(plain[:, :1] + plain) & ~(abs(found - plain) <= allowed)
    wrong[:, 0] |= ~np.isfinite(plain[:, 0]) & np.isfinite(found[:, 0])
    if wrong.any(axis=1).sum() < _FEWEST:
        return None
    # Terms that cancel magnify rounding without limit. How far is seen by moving each point very slightly.
    rng, nudges = np.random.RandomState(0), np.geomspace(4 * epsilon, _LARGEST_NUDGE, len(points))[:, None]
    for row in np.flatnonzero(wrong.any(axis=1)):
        near = _plain(target, points[row] + nudges * np.maximum(abs(points[row]), 1) * rng.randn(*points.shape))
        steady = (np.isfinite(near) == np.isfinite(plain[row])).all(axis=0)
        wrong[row] &= steady & ~(abs(found[row] - plain[row]) < 4 * abs(near - plain[row]).max(axis=0))
    if len(np.unique(points[wrong.any(axis=1)], axis=0)) < _FEWEST:
        return None
    column = int(wrong.any(axis=0).argmax())
    row, names = wrong[:, column].argmax(), element_names(target.layout.unflatten(points[0]))
    what = f"derivative in {names[column - 1]}" if column else "value"
    return f"its {what} is {found[row, column]:.6g} in a batch of positions, but {plain[row, column]:.6g} alone"


def verified(
    target: Target, points: np.ndarray, evaluator: Callable[[Target], Evaluate], double: Target | None = None
) -> Target:
    """The target, marked as `unoptimised` if `evaluator(target)` is only right that way at these `POINTS` rows.

    `double` is the same target in float64, if the working precision is lower and the caller has one.

    Raises:
        ValueError: if a batch is wrong either way.
    """
    # A callback may accept only batches, or raise at these points. Then there is nothing to compare with.
    with np.errstate(all="ignore"), contextlib.suppress(ModelError):
        if _disagreement(target, points, evaluator(target), target if float_dtype() == np.float64 else double):
            target = dataclasses.replace(target, function=dataclasses.replace(target.function, unoptimised=True))
            if fault := _disagreement(target, points, evaluator(target)):
                raise ValueError(
                    f"The log-density changes under jax.vmap: {fault}. A callback or custom_vmap rule must treat each "
                    'position apart, and give the same result every time. vmap_method="sequential" is always safe.'
                )
    return target


def around(target: Target, centre: np.ndarray) -> np.ndarray:
    """`POINTS` rows at a range of distances from a point. They stay very near it if the target may fail."""
    distances = np.geomspace(1e-3, 1e-3 if target.function.may_fail else 1.0, POINTS)[:, None]
    return centre + distances * np.maximum(abs(centre), 1) * np.random.RandomState(0).randn(POINTS, len(centre))


def for_derivatives(target: Target, law: Distribution, *, order: int) -> Target:
    """The `verified` target of a builder whose method has no accept step, checked for smoothness at draws of a law.

    Under a transformation there are no numbers to check.
    """
    if checks.is_staging():
        return target
    points = np.asarray(draw_points(law, target.layout, gaps.POINTS, jax.random.key(0)), np.float64)
    target = verified(target, points[:POINTS], lambda target: functools.partial(_batched, target))
    smoothness.check(target, points, order=order, evaluate=functools.partial(_batched, target))
    return target
