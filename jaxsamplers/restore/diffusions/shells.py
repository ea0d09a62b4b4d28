"""Minimal Restore for a target that is symmetric about a centre, whose minimal law is drawn by its radius.

Wang, Pollock, Roberts and Steinsaltz (2021), sections 6.1.1 and 6.2.1. The minimal measure's radius has the density
(floor - κ̃(r))⁺ p(r) times the area of the sphere. A table of thin shells lies just above that, and is thinned to it as
any other proposal is. So the table leaves no error, and few draws are rejected in any dimension.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import xlogy
from scipy import special

from jaxsamplers.base import checks, linear, random
from jaxsamplers.base.trees import PyTree, as_float, pytree_dataclass
from jaxsamplers.distributions.laws import Distribution, Gaussian, gaussian
from jaxsamplers.engine import verification
from jaxsamplers.restore.diffusions.levels import survey
from jaxsamplers.restore.diffusions.motions import Dynamics
from jaxsamplers.restore.diffusions.rates import PartialRate, make_rate
from jaxsamplers.restore.diffusions.thinning import DiffusionRestore, as_floor, block_for
from jaxsamplers.restore.recordable import Process
from jaxsamplers.targets.target import as_position, make_target

_SHELLS = 1023  # a Gaussian's radius has a spread of 0.7, which is still 7 shells at d = 10,000
_SEARCH = np.geomspace(1e-4, 1e4, 1024)  # radii at which to look for the minimal law, in the dynamics' units
_MARGIN = 1.01  # over the table's own values, for a peak between two edges and for rounding


@pytree_dataclass
class Shells(Distribution):
    """A law whose direction is uniform, and whose radius is uniform within each of some shells of equal width."""

    frame: Gaussian  # its whitened coordinates give the radius
    width: Any
    cumulative: Any  # the shells' probabilities, summed outwards
    log_heights: Any  # the radius's density in each, over the area of the unit sphere

    def sample(self, key: Array) -> PyTree:
        return self._from_noise(key, *random.noise(key, self.frame.layout.size, self._uniforms))

    @property
    def _uniforms(self) -> int:
        return 2

    def _from_noise(self, key: Array, normal: Array, uniform: Array) -> PyTree:
        shell = jnp.searchsorted(self.cumulative, uniform[0], method="scan_unrolled").astype(normal.dtype)
        length = jnp.maximum(jnp.linalg.norm(normal), jnp.finfo(normal.dtype).tiny)
        return self.frame.place(normal / length * ((shell + uniform[1]) * self.width))

    def logdensity(self, position: PyTree) -> Array:
        radius, count = jnp.sqrt(self.frame.squared_distance(position)), len(self.log_heights)
        height = jnp.asarray(self.log_heights)[jnp.minimum(radius / self.width, count - 1).astype(np.int32)]
        inside = height - xlogy(self.frame.layout.size - 1.0, radius) - self.frame.log_determinant
        return jnp.where((radius < count * self.width) & (height > -jnp.inf), inside, -jnp.inf)


def _profile(rate: PartialRate, frame: Gaussian, floor: float, direction: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The log of (floor - κ̃)⁺ p r^(d - 1) along a ray."""
    ray = np.asarray(linear.apply(frame.scale, as_float(direction / np.linalg.norm(direction))))
    log_target, partial, _ = survey(rate, frame, frame.mean + radii[:, None] * ray)
    under = np.isfinite(log_target) & (partial < floor)
    log_gap = np.log(floor - partial, where=under, out=np.zeros(len(radii)))
    return np.where(under, log_gap + log_target + special.xlogy(len(ray) - 1, radii), -np.inf)


def _envelope(rate: PartialRate, frame: Gaussian, floor: float) -> tuple[Shells, float]:
    """A law q and log M, such that (floor - κ̃) p ≤ M q."""
    dimension = frame.layout.size
    axis = np.eye(1, dimension)[0]
    found = np.flatnonzero(_profile(rate, frame, floor, axis, _SEARCH) > -np.inf)
    if not found.size or found[-1] + 2 >= len(_SEARCH):
        raise ValueError(
            f"the partial rate must be under the floor somewhere beyond {_SEARCH[0]:g} from centre, and over it by "
            f"{_SEARCH[-1]:g}: check centre, give the dynamics the target's scale, or lower floor"
        )
    edges, width = np.linspace(0, _SEARCH[found[-1] + 2], _SHELLS + 1, retstep=True)
    profile, other = (_profile(rate, frame, floor, direction, edges) for direction in (axis, -np.ones(dimension)))
    peak = max(profile.max(), other.max())
    if not abs(np.exp(profile - peak) - np.exp(other - peak)).max() < _MARGIN - 1:
        raise ValueError(
            "the target and the dynamics must be symmetric about centre, in the units of the dynamics' scale, but two "
            "rays from it differ: check centre and the scale, or use restore.minimal"
        )
    # A shell also covers its neighbours' edges, since rounding may put a point in the wrong one.
    covered = scipy.ndimage.maximum_filter1d(profile, 3, mode="nearest")
    heights = np.maximum(covered[:-1], covered[1:])
    log_sphere = math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)
    log_mass = float(special.logsumexp(heights)) + math.log(width) + log_sphere
    cumulative = np.cumsum(special.softmax(heights))
    law = Shells(frame, *map(as_float, (width, cumulative / cumulative[-1], heights - log_mass)))
    return law, log_mass + float(frame.log_determinant) + math.log(_MARGIN)


def radial(
    logdensity: Callable[..., Any],
    centre: PyTree,
    *,
    rate_bound: float,
    floor: float = 0.0,
    dynamics: Dynamics | None = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Process:
    """`minimal` for a target that depends only on the distance from a centre. It needs no proposal and no constant.

    Distance is in the units of the dynamics' scale, so any Gaussian or Student-t law will do. The dynamics must have
    the same symmetry. Two rays are compared here, and a run reports any negative rate that they missed.

    Args:
        centre: the position that the target is symmetric about.
        logdensity, rate_bound, floor, dynamics, laplacian, args: as for `minimal`.
    """
    if checks.is_staging():
        raise TypeError("the radial law is tabulated on the host, so call restore.radial outside jit")
    bound = as_float(checks.positive("rate_bound", rate_bound))
    floor, centre = as_floor(floor, bound), as_position(centre, "centre")
    rate = make_rate(make_target(logdensity, centre, args), dynamics, laplacian)
    scale = np.asarray(1 if rate.motion.scale is None else rate.motion.scale, np.float64)
    law, log_constant = _envelope(rate, gaussian(centre, scale @ scale.T if scale.ndim == 2 else scale**2), floor)
    rate = dataclasses.replace(rate, target=verification.for_derivatives(rate.target, law, order=2))
    return DiffusionRestore(rate, law, as_float(log_constant), bound, floor, block_for(rate, True))
