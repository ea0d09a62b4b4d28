"""The fit that every recipe starts from: find the modes, and give each a Gaussian."""

import dataclasses

import numpy as np
from scipy.special import logsumexp

from jaxsamplers.auto import gaussians, precision
from jaxsamplers.auto.climb import climb
from jaxsamplers.auto.gaussians import Component
from jaxsamplers.auto.probe import Probe
from jaxsamplers.base import linear
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.results.names import element_names
from jaxsamplers.targets.target import Target

MAX_MODES = 32
_CLIMBERS = 64
_SEARCHES = 6
_VARIATIONAL_FITS = 6
_NEGLIGIBLE = 20.0  # a mode with this much less log mass than the heaviest is left out


@dataclasses.dataclass(frozen=True)
class Fit:
    """A target in the user's coordinates, and a Gaussian for each of its modes, the heaviest first."""

    target: Target
    probe: Probe
    components: tuple[Component, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def log_mass(self) -> float:
        """A lower bound on the log evidence, up to noise."""
        return float(logsumexp([component.log_mass for component in self.components]))

    @property
    def weights(self) -> np.ndarray:
        return np.exp([component.log_mass - self.log_mass for component in self.components])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the mixture, and a square root of its covariance."""
        if len(self.components) == 1:
            return self.components[0].mean, self.components[0].scale
        mean = self.weights @ np.array([component.mean for component in self.components])
        roots = [
            np.column_stack([c.scale, c.mean - mean]) * np.sqrt(w)
            for c, w in zip(self.components, self.weights, strict=True)
        ]
        return mean, linear.triangular(*roots)


class _Search:
    """The modes found so far."""

    def __init__(self, probe: Probe, start: np.ndarray, rng: np.random.Generator) -> None:
        self.probe, self.start, self.rng = probe, start, rng
        self.components: list[Component] = []
        self.peaks: list[tuple[np.ndarray, float]] = []  # every summit looked at, kept or not
        self.variational_fits = 0
        self.cut_short = False

    def from_points(self, starts: np.ndarray, scale: np.ndarray) -> bool:
        """Climb from each point and fit the new summits. Return whether one of them matters."""
        points, values = climb(self.probe, starts, scale)
        order = np.argsort(-values)[: np.isfinite(values).sum()]
        points, values, found = points[order], values[order], False
        for peak in self.peaks:
            points, values = self._apart(peak, points, values)
        while len(points) and not self.cut_short:  # each pass removes a point
            peak = points[0], values[0]
            self.peaks.append(peak)
            found |= self._add(*peak)
            points, values = self._apart(peak, points[1:], values[1:])
            self.cut_short = len(self.peaks) >= 4 * MAX_MODES
        return found

    def _apart(
        self, peak: tuple[np.ndarray, float], points: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points that no fitted mode is centred on, and that a valley separates from `peak`."""
        for component in self.components:
            away = component.distance(points) > 0.5
            points, values = points[away], values[away]
        if not len(points):
            return points, values
        shares = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])[:, None, None]
        between = self.probe((peak[0] + shares * (points - peak[0])).reshape(-1, len(peak[0])))[0]
        lower = np.minimum(values, peak[1])
        valley = between.reshape(len(shares), -1).min(axis=0) < lower - 0.1 - 1e-6 * abs(lower)
        return points[valley], values[valley]

    def _add(self, point: np.ndarray, value: float) -> bool:
        probe, rng, first = self.probe, self.rng, len(self.peaks) == 1
        best = max((component.log_mass for component in self.components), default=-np.inf)
        options, useless = [], True
        if (fitted := gaussians.laplace(probe, point, rng)) is not None:
            if fitted[1] < best - 2 * _NEGLIGIBLE:
                return False
            options.append(fitted[0])
            useless = fitted[1] - fitted[0].log_mass > 1 + 0.02 * len(point)
        plausible = value > max(peak[1] for peak in self.peaks) - _NEGLIGIBLE - 3 * len(point)
        if useless and plausible and self.variational_fits < _VARIATIONAL_FITS:
            self.variational_fits += 1
            start = options[0][:2] if options else (point, np.diag(gaussians.axis_scales(probe, point)))
            options.append(gaussians.variational(probe, *start, rng))
            if first:  # the summit of a funnel is far from its mass, and the user's start is seldom worse
                options.append(gaussians.variational(probe, self.start, np.eye(len(point)), rng))
        options = [option for option in options if option.log_mass > best - _NEGLIGIBLE]
        found = False
        for option in sorted(options, key=lambda option: -option.log_mass):
            # Further fits of one summit count only if they have wandered to another, far-off mode.
            limit = 3 + 2 * np.sqrt(len(point)) if found else 1.0
            if option.log_mass > best - _NEGLIGIBLE and self._is_new(option, limit):
                self.components.append(option)
                found, best = True, max(best, option.log_mass)
        return found

    def _is_new(self, option: Component, limit: float) -> bool:
        return all(
            other.distance(option.mean[None])[0] > limit
            or (limit == 1 and option.distance(other.mean[None])[0] > limit)
            for other in self.components
        )

    def scatter(self, centres: np.ndarray, scales: np.ndarray, least: float, most: float) -> np.ndarray:
        """A point about each centre, from near to far, drawn back in if it falls outside the support."""
        normals = self.rng.standard_normal((*centres.shape, 1))
        offsets = (scales @ normals)[..., 0] * np.geomspace(least, most, len(centres))[:, None]
        for _ in range(8):
            outside = ~np.isfinite(self.probe(centres + offsets)[0])
            if not outside.any():
                break
            offsets[outside] *= -0.5
        return centres + offsets

    def run(self, starts: np.ndarray) -> None:
        """Search from the user's points and about them, then about the modes for as long as new ones turn up."""
        identity = np.eye(len(self.start))
        extra = -len(starts) % _CLIMBERS + _CLIMBERS * (
            len(starts) % _CLIMBERS > _CLIMBERS // 2 or len(starts) % _CLIMBERS == 0
        )
        scattered = self.scatter(starts[self.rng.integers(len(starts), size=extra)], identity, 0.3, 50)
        for batch in np.split(np.concatenate([starts, scattered]), (len(starts) + extra) // _CLIMBERS):
            self.from_points(batch, identity)
        for _ in range(_SEARCHES):
            if not self.components or self.cut_short:
                return
            chosen = [self.components[index] for index in self.rng.integers(len(self.components), size=_CLIMBERS)]
            scales = chosen[0].scale if len(self.components) == 1 else np.array([c.scale for c in chosen])
            if not self.from_points(self.scatter(np.array([c.mean for c in chosen]), scales, 2, 200), chosen[0].scale):
                return
        self.cut_short = True


def fit(probe: Probe, starts: np.ndarray, rng: np.random.Generator) -> Fit:
    """Fit a target from starting points, on the rows of `starts`. The first is the user's initial position."""
    target = probe.target
    names = element_names(target.layout.unflatten(starts[0]))
    search = _Search(probe, starts[0], rng)
    with np.errstate(all="ignore"):
        try:
            search.run(starts)
        except gaussians.ImproperError as error:
            raise SamplingError(
                f"The target looks improper: its density is flat or unbounded as {names[error.args[0]]} grows. Check "
                "the sign (logdensity is not its negative), and give every parameter a proper prior."
            ) from None
        if not search.components:
            raise SamplingError(
                "The target has no volume near its highest point: nearly every point about it has zero density. "
                "Remove exact constraints, such as a sum fixed at 1, by using unconstrained parameters."
            )
        ranked = sorted(search.components, key=lambda component: -component.log_mass)
        kept = [component for component in ranked if component.log_mass > ranked[0].log_mass - _NEGLIGIBLE]
        precision.check_shape(kept[0], names)
        warnings = precision.warnings(probe, kept[0], rng)
    if search.cut_short or len(kept) > MAX_MODES:
        warnings += (
            f"The search for modes stopped at its limit with {len(kept)} found, and at most {MAX_MODES} are used, "
            "so some mass may be missed. Remove symmetries such as label switching, or pass the modes as starts.",
        )
    kept = kept[:MAX_MODES]
    kind = "a variational Gaussian" if kept[0].variational else "Laplace's approximation"
    note = f"Fit: {kind} at the one mode found." if len(kept) == 1 else f"Fit: a mixture over {len(kept)} modes."
    return Fit(target, probe, tuple(kept), (note,), warnings)
