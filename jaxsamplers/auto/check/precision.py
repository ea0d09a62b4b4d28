"""Whether the working precision can resolve the target. In float32, some points are evaluated again in float64."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.base.errors import Doubt, PrecisionError
from jaxsamplers.base.trees import PyTree, as_float, float_dtype
from jaxsamplers.engine.failures import translated
from jaxsamplers.maps.coordinates import representatives
from jaxsamplers.maps.sample import Sample
from jaxsamplers.targets import data
from jaxsamplers.targets.data import X64
from jaxsamplers.targets.segments import Evaluate
from jaxsamplers.targets.target import Target, logdensities_at, make_target

_DOUBTFUL, _HOPELESS = 0.02, 0.3  # rounding errors, in units of log-density or of a standard deviation
_TYPICAL, _AXES = 32, 16  # draws that are compared, and axes whose ends are
_GROSS = 1e-3  # a relative error that no ordinary rounding reaches
_NEARLY_AS_HIGH = 5.0  # in log-density
_LENGTHS = np.geomspace(1e-12, 0.1, 32)  # of the steps from a summit, over the size of each coordinate
_TELLING, _AGREEMENT = 1.0, 0.3  # a change in log-density, and the share of it that the gradients may miss


def disagrees(raw: Evaluate, position: np.ndarray) -> bool:
    """Whether the values about a position contradict the gradients, as where terms cancel and leave their rounding.

    On each side, the two shortest steps that change the value by over 1, or should, are held to the trapezoid rule.
    """
    sizes = np.maximum(abs(position), 1)
    line = sizes * np.nan_to_num(raw(position[None])[1][0])
    line = sizes * (line / abs(line).max() if line.any() else 1)
    rows = as_float(position + np.concatenate([[0], _LENGTHS, -_LENGTHS])[:, None] * line).astype(np.float64)
    values, gradients = raw(rows)
    actual = (values[1:] - values[0]).reshape(2, -1)
    expected = np.sum((rows[1:] - rows[0]) * (gradients[1:] + gradients[0]), axis=1).reshape(2, -1) / 2
    size = np.fmax(abs(actual), abs(expected))
    telling = size > _TELLING
    first = telling & (np.cumsum(telling, axis=1) <= 2)
    # A step out of the support says nothing.
    wrong = first & np.isfinite(actual) & ~(abs(actual - expected) < _AGREEMENT * size)
    return bool(wrong.sum() > max(first.sum() / 2, 2))


class Rounding(NamedTuple):
    """What the working precision adds to the log-density on average, and so to the log evidence."""

    offset: float = 0.0
    error: float = 0.0
    warnings: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Inspector:
    """It is `strict` if the call can start again in float64: a doubt is then a `PrecisionError`."""

    double: Target | None = None  # in float64, if the working precision is lower
    strict: bool = False

    @classmethod
    def of(cls, logdensity: Callable[..., Any], position: PyTree, args: Any, *, may_widen: bool) -> "Inspector":
        if float_dtype() == np.float32:
            # A function that insists on float32, as in the carry of a scan, leaves nothing to compare with.
            with contextlib.suppress(Exception), jax.enable_x64(True):
                double = make_target(logdensity, position, data.widened(args))
                logdensities_at(double, double.layout.flatten(position)[None])
                return cls(double, may_widen)
        return cls()

    def _both(self, raw: Evaluate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.double is not None
        points = as_float(points).astype(np.float64)
        rounded, exact = raw(points)[0], np.full(len(points), np.nan)
        # NaN from a model that may fail can mean that it raised, and would again.
        tried = ~(self.double.function.may_fail & np.isnan(rounded))
        with jax.enable_x64(True), translated():
            exact[tried] = logdensities_at(self.double, points[tried])
        return rounded, exact

    def at_start(self, raw: Evaluate, points: np.ndarray) -> None:
        """Catch an error so gross that exploring would be in vain."""
        if self.strict:
            rounded, exact = self._both(raw, points)
            if np.any(np.isfinite(exact) & ~(abs(rounded - exact) < _HOPELESS + _GROSS * abs(exact))):
                raise PrecisionError(f"In float32 the log-density is wrong at its start. {X64}")

    def at_draws(self, raw: Evaluate, draws: Sample, leaf: np.ndarray, rng: np.random.Generator) -> Rounding:
        """Compare at typical draws, at the outermost along some axes, and just beyond those."""
        points, axes = draws.points, representatives(leaf, rng)[:_AXES]
        typical, spread = points[rng.permutation(len(points))[:_TYPICAL]], points.std(axis=0)
        # The widths along the axes. A gradient that is nearly constant says nothing of them.
        widths = 1 / np.maximum(1.5 * np.median(abs(draws.gradients), axis=0), 1e-30)
        widths = np.where(draws.gradients.std(axis=0) * widths > 1e-3, widths, np.fmin(widths, spread + 1e-30))
        grid = float(np.max(np.spacing(as_float(np.median(abs(points), axis=0))) / widths))
        if self.double is None:
            return Rounding(
                warnings=self._judge(float(np.spacing(as_float(abs(np.median(raw(typical)[0]))))) / 2, grid)
            )
        ends = points[np.concatenate([points[:, axes].argmax(axis=0), points[:, axes].argmin(axis=0)])]
        steps = (axes[:, None] == np.arange(len(spread))) * spread / 2
        rounded, exact = self._both(raw, np.vstack([typical, ends, ends + np.vstack([steps, -steps])]))
        cuts = [len(typical), len(typical) + len(ends)]
        (usual, outer, beyond), (_, at_ends, past) = np.split(rounded - exact, cuts), np.split(exact, cuts)
        offset = float(usual.mean())
        noise = max(usual.std(), np.spacing(as_float(abs(np.median(exact[: len(typical)])))) / 2)
        cut_off = ~np.isfinite(beyond) & (past > at_ends - _NEARLY_AS_HIGH)
        if noise < _DOUBTFUL and (cut_off.any() or not np.all(abs(outer - offset) < _HOPELESS)):
            text = f"In float32 the log-density is wrong in a tail, where a value rounds or underflows. {X64}"
            return Rounding(warnings=self._doubt(text, hopeless=False))
        warnings = self._judge(float(np.nan_to_num(noise, nan=np.inf)), grid)
        return Rounding(offset, float(usual.std() / np.sqrt(len(usual))), warnings)

    def _judge(self, noise: float, grid: float) -> tuple[str, ...]:
        if max(noise, grid) < _DOUBTFUL:
            return ()
        if noise >= grid:
            fault, advice = (
                f"the log-density: its rounding error is about {noise:.2g}",
                "Remove large constants from it.",
            )
        else:
            fault = f"the position: neighbouring values are {grid:.2g} standard deviations apart"
            advice = "Centre the parameters."
        text = f"{float_dtype()} cannot resolve {fault}. {X64 if float_dtype() == np.float32 else advice}"
        return self._doubt(text, hopeless=max(noise, grid) > _HOPELESS)

    def _doubt(self, text: str, *, hopeless: bool) -> tuple[str, ...]:
        if hopeless or self.strict:
            raise PrecisionError(text)
        return (Doubt("rounding", text),)
