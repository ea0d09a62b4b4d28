"""Faults of a log-density that can be mended, and that exploring would take for an improper target."""

import dataclasses

import numpy as np

from jaxsamplers.auto.check.propriety import names
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble
from jaxsamplers.base.trees import as_float
from jaxsamplers.maps.coordinates import leaves, representatives
from jaxsamplers.targets.target import Target

_MOST_FORWARD = 256  # coordinates, each of which costs forward mode a pass
_AXES = 32  # that are tried one by one. Beyond those, an angle is found if its whole leaf is angles.
_SAME = 1e-3  # the change over a whole turn, over that in a part of one
_FLOOR, _LOOKS = -1e5, 32  # a log-density, and the rounds of a search for a far higher one
_GRID = np.linspace(-np.pi, np.pi, 12, endpoint=False)


def _listed(ensemble: Ensemble, chosen: np.ndarray) -> str:
    labels = names(ensemble.target.layout)
    return ", ".join(labels[index] for index in chosen[:3]) + f" and {len(chosen) - 3} more" * (len(chosen) > 3)


def foothold(ensemble: Ensemble, start: np.ndarray, logdensity: float) -> np.ndarray:
    """A point in the support, if the start's log-density may be a large negative number that stands for -inf."""
    if not -np.inf < logdensity < _FLOOR:
        return start
    rng, may_fail = ensemble.rng, ensemble.target.function.may_fail
    for _ in range(_LOOKS if logdensity < _FLOOR**3 else 1):
        widths = 2.0 if may_fail else np.maximum(abs(start), 1) * np.geomspace(0.1, 100, 8 * CHAINS)[:, None]
        points = start + widths * rng.uniform(-1, 1, (8 * CHAINS, len(start)))
        if (values := ensemble.probe(points)[0]).max() > logdensity / 1000:
            return np.asarray(points[values.argmax()])
    if logdensity < _FLOOR**5:
        raise ValueError(
            f"The log-density is {logdensity:.3g} at the start, which stands for -inf, and no point near it is higher. "
            "Start inside the support."
        )
    return start


def _undefined(ensemble: Ensemble, points: np.ndarray) -> np.ndarray:
    """The coordinates whose gradient is NaN at most of the points that have a density."""
    values, gradients = ensemble.raw(points)
    inside = np.isfinite(values)
    return np.flatnonzero(2 * np.isnan(gradients[inside]).sum(axis=0) > inside.sum())


def gradient(ensemble: Ensemble, points: np.ndarray) -> tuple[str, ...]:
    """Reverse mode multiplies the NaN in a branch that `where` leaves out by zero. Forward mode leaves it out."""
    if not len(faulty := _undefined(ensemble, points)):
        return ()
    fault = f"The gradient is NaN in {_listed(ensemble, faulty)} where the log-density is finite"
    advice = "Replace missing or invalid values before they are used, as with np.nan_to_num, and not only after."
    if ensemble.target.dimension <= _MOST_FORWARD:
        try:
            ensemble.aim(dataclasses.replace(ensemble.target, forward=True))
            if not len(_undefined(ensemble, points)):
                return (f"{fault}, so it was taken in forward mode, which is slower. {advice}",)
        except TypeError:  # a custom_vjp has no forward mode
            pass
    raise ValueError(f"{fault}. A NaN in the branch that jnp.where leaves out does this. {advice}")


def _repeating(ensemble: Ensemble, point: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Whether the density along each line changes, and comes back after every turn."""
    shifts = np.array([0.0, 1, 2 * np.pi, 4 * np.pi])[:, None, None]
    level, part, *turns = ensemble.raw((point + shifts * lines).reshape(-1, len(point)))[0].reshape(4, -1)
    return np.asarray(np.isfinite(part) & (abs(turns - level).max(axis=0) < _SAME * abs(part - level)))


def angles(ensemble: Ensemble, point: np.ndarray, start: np.ndarray) -> tuple[str, ...]:
    """Keep one turn of each angle, about its likeliest value. `point` is near `start`, and has no symmetry."""
    target: Target = ensemble.target
    if target.function.may_fail:
        return ()
    leaf, index = leaves(target.layout), np.arange(target.dimension)
    axes = representatives(leaf, ensemble.rng)[:_AXES]
    if len(axes) < len(index):
        whole = np.unique(leaf)[:, None] == leaf
        axes = np.union1d(axes, np.flatnonzero(whole[_repeating(ensemble, point, 1.0 * whole)].any(axis=0)))
    if not len(axes := axes[_repeating(ensemble, point, 1.0 * (axes[:, None] == index))]):
        return ()
    grid = start + _GRID[:, None, None] * (axes[:, None] == index)
    best = _GRID[ensemble.probe(grid.reshape(-1, len(index)))[0].reshape(len(_GRID), -1).argmax(axis=0)]
    bounds = np.outer([-np.inf, np.inf], np.ones(len(index)))
    bounds[:, axes] = start[axes] + np.clip(best, -3, 3) + [[-np.pi], [np.pi]]  # the start stays inside
    ensemble.aim(dataclasses.replace(target, bounds=as_float(bounds)))
    return (
        f"The density repeats every 2 pi in {_listed(ensemble, axes)}, so one turn was kept, from "
        f"{bounds[0, axes[0]]:.3g} for the first. Average the sine and cosine of an angle, and not the angle.",
    )
