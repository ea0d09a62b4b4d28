"""Refusing a target that has no finite mass, or none at all."""

import numpy as np

from jaxsamplers.adaptation.steering import POSITION
from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.base.errors import Doubt, PrecisionError, SamplingError
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import Layout, as_float, float_dtype
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.coordinates import leaves, representatives
from jaxsamplers.results.parameters import Constrain
from jaxsamplers.targets.data import X64

_AXES = 32  # along which the far tails are looked at
_NOTHING = -700.0  # a log-density so far below the mode's that it only stands for -inf
_NOTICED = -5.0  # the log of a share of the mass, or of a mean, that a run would find
_FAR = 14.0  # along a logarithm, which multiplies by a million


class NoVolumeError(PrecisionError):
    """Nothing near a point has any density to speak of, as far as the working precision shows."""


class RunawayError(SamplingError):
    """Chains have run off to infinity."""


def names(layout: Layout) -> list[str]:
    return element_names(layout.unflatten(np.zeros(layout.size)))


def check_volume(start: np.ndarray, offsets: np.ndarray) -> None:
    """`offsets` lead from the start to the points found in the support."""
    if not np.any(abs(offsets).max(axis=1) > 4 * np.spacing(as_float(abs(start).max()))):
        raise NoVolumeError(
            "The target has no volume about its start: nearly every point near it has zero density. "
            "Remove exact constraints, such as a sum fixed at 1, by using unconstrained parameters."
        )


def check_bounded(positions: np.ndarray, layout: Layout) -> None:
    """Refuse chains that have run so far that squares will soon overflow."""
    sizes = np.nan_to_num(abs(positions), nan=np.inf).max(axis=(0, 1))
    if sizes.max() > (1e17 if float_dtype() == np.float32 else 1e30):
        raise RunawayError(
            f"The target looks improper: its density is flat or unbounded as {names(layout)[sizes.argmax()]} grows. "
            "Check the sign (a log-density, not its negative), and give every parameter a proper prior."
        )


def check_shape(affine: Affine, layout: Layout) -> None:
    """Refuse a ridge so much longer than wide that only rounding can have ended it."""
    single = float_dtype() == np.float32
    if affine.roots.max() > min(affine.roots.min(), 1) * (1e5 if single else 1e9):
        along = ", ".join(names(layout)[index] for index in np.argsort(-abs(affine.axes[affine.roots.argmax()]))[:2])
        raise PrecisionError(
            f"The target looks improper: it is flat along a combination of coordinates ({along}), or that ridge "
            f"is too thin for {float_dtype()}. Give them proper priors, or remove the redundant one. "
            + ("If it is proper: " + X64 if single else "")
        )


def _averaged(ensemble: Ensemble) -> np.ndarray:
    """Which coordinates are averaged as they are. A model's unconstrained sites keep their names."""
    layout, fn = ensemble.target.layout, ensemble.fn
    if fn is None or not isinstance(fn.function, Constrain):
        return np.full(layout.size, fn is None)
    return np.array([name in fn.output for name in sorted(layout.unflatten(np.zeros(layout.size)))])[leaves(layout)]


def _meanless(ensemble: Ensemble, draws: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """For each of these unit vectors, whether `fn` grows exponentially along it, and as fast as the density falls.

    So does a scale under a half-Cauchy prior that the data do not bound. Its draws can pass for log-normal ones.
    """
    found, widths = np.full(len(lines), ensemble.fn is not None), 2.5 * abs(lines) @ draws.std(axis=0)
    for index, base in enumerate(draws[:2]):
        if not found.any():
            break
        rows, count = np.vstack([draws, base + _FAR * lines]), len(draws)
        logs, gradients, values = ensemble.visit(rows, "logdensities", "gradients", "values", level=POSITION)
        scales = np.ptp(np.quantile(values[:count], [0.25, 0.75], axis=0), axis=0)
        growth = np.log(np.fmax.reduce(abs(values[count:] - values[index]) / scales, 1, where=scales > 0, initial=1))
        level, slopes = logs[count:] - logs[index] + growth - np.log(widths), np.vecdot(gradients[count:], lines)
        # The slope must bear the value out, since terms that cancel leave any number so far away.
        found &= (growth > _FAR / 2) & (level > _NOTICED) & (slopes < 0) & (-slopes < 2 * growth / _FAR)
    return found


def tail_warnings(ensemble: Ensemble, draws: np.ndarray) -> tuple[str, ...]:
    """Refuse a density that falls no faster than 1 / x along an axis. A floor too low for a run to find is warned of,
    and so is a tail that leaves the position with no variance, if that is what is averaged, or `fn` with no mean.

    The rays start from draws, since a line through the middle of a funnel rises for ever although it is proper.
    """
    if ensemble.target.function.may_fail:
        return ()
    layout, distances = ensemble.target.layout, np.array([1e4, 1e7, 1e10])
    axes = representatives(leaves(layout), ensemble.rng)[:_AXES]
    lines = np.concatenate([side * (axes[:, None] == np.arange(layout.size)) for side in (1, -1)])
    levels = np.full((2, 2 * len(axes)), np.inf)  # of the log mass, and of the log second moment
    for base in draws[:2]:
        rays = base + distances[:, None, None] * (lines * draws.std(axis=0))
        values = ensemble.probe(np.vstack([base, rays.reshape(-1, layout.size)]))[0]
        masses = values[1:].reshape(3, 1, -1) - values[0] + np.log(distances)[:, None, None] * [[1], [3]]
        levels = np.minimum(levels, np.where(np.all(np.diff(masses, axis=0) > -0.05, axis=0), masses[0], -np.inf))
    levels[1, ~np.tile(_averaged(ensemble)[axes], 2)] = -np.inf
    levels[1, _meanless(ensemble, draws, lines)] = np.inf
    flat, heavy = (names(layout)[axes[row.argmax() % len(axes)]] for row in levels)
    if levels[0].max() > _NOTHING:
        message = f"The target looks improper: far out along {flat} its density is flat, or falls too slowly."
        if levels[0].max() > _NOTICED:
            raise SamplingError(f"{message} Give that parameter a proper prior.")
        return (
            Doubt(
                "improper", f"{message} The answer describes the region about the mode. Check that parameter's prior."
            ),
        )
    if levels[1].max() > -10:
        return (
            Doubt(
                "no-variance",
                f"The density falls too slowly along {heavy} for it to have a variance, and perhaps a mean, so its "
                "error bar cannot be trusted. Average a bounded fn, or take quantiles of the draws.",
            ),
        )
    return ()
