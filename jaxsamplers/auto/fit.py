"""The fit that every recipe starts from: find the modes, and give each a Gaussian."""

import dataclasses

import jax
import numpy as np
from scipy.special import logsumexp

from jaxsamplers.auto import gaussians, precision
from jaxsamplers.auto.gaussians import Component
from jaxsamplers.auto.probe import Probe
from jaxsamplers.auto.search import NEGLIGIBLE, Search
from jaxsamplers.base import linear
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import as_float
from jaxsamplers.targets.target import Target
from jaxsamplers.targets.warp import Warp

MAX_MODES = 32


@dataclasses.dataclass(frozen=True)
class Fit:
    """A target, not yet whitened, and a Gaussian for each of its modes, the heaviest first."""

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

    def warped(self, warp: Warp, points: np.ndarray, log_mass: float) -> "Fit":
        """The target under a change of variables, with one Gaussian fitted to draws in the new coordinates."""
        target = dataclasses.replace(self.target, warp=jax.tree.map(as_float, warp))
        lower, median, upper = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
        component = Component(median, np.diag(np.maximum(upper - lower, 1e-3) / 2), log_mass, True)
        return dataclasses.replace(self, target=target, probe=Probe(target), components=(component,))


def _tail_warnings(probe: Probe, component: Component, names: list[str], rng: np.random.Generator) -> tuple[str, ...]:
    """Refuse a target that has a mode but no finite mass. A floor too low for a run to find gets a warning."""
    tail = gaussians.endless_tail(probe, component, rng)
    if tail is None:
        return ()
    message = f"The target looks improper: far out along {names[tail[0]]} its density is flat, or falls too slowly."
    if tail[1] > -5:
        raise SamplingError(f"{message} Give that parameter a proper prior.")
    return (f"{message} The answer describes the region about the mode. Check that parameter's prior.",)


def fit(probe: Probe, starts: np.ndarray, rng: np.random.Generator) -> Fit:
    """Fit a target from starting points, on the rows of `starts`. The first is the user's initial position."""
    target = probe.target
    names = element_names(target.layout.unflatten(starts[0]))
    search = Search(probe, starts[0], rng)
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
        kept = [component for component in ranked if component.log_mass > ranked[0].log_mass - NEGLIGIBLE]
        precision.check_shape(kept[0], names)
        warnings = precision.warnings(probe, kept[0], rng) + _tail_warnings(probe, kept[0], names, rng)
    if search.cut_short or len(kept) > MAX_MODES:
        warnings += (
            f"The search for modes stopped at its limit with {len(kept)} found, and at most {MAX_MODES} are used, "
            "so some mass may be missed. Remove symmetries such as label switching, or pass the modes as starts.",
        )
    kept = kept[:MAX_MODES]
    kind = "a variational Gaussian" if kept[0].variational else "Laplace's approximation"
    note = f"Fit: {kind} at the one mode found." if len(kept) == 1 else f"Fit: a mixture over {len(kept)} modes."
    if search.unfitted:
        note += f" {search.unfitted} more summits looked like points of a ridge or a funnel, and were not fitted."
    return Fit(target, probe, tuple(kept), (note,), warnings)
