"""Choosing C and the truncation level: from a pilot's draws, or from the bound on the truncation's bias."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.trees import Layout, PyTree, as_float
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.vectorise.replay import map_lanes
from jaxsamplers.restore.diffusions.motions import Dynamics
from jaxsamplers.restore.diffusions.rates import PartialRate, rate_for_law
from jaxsamplers.restore.diffusions.thinning import as_floor


class Levels(NamedTuple):
    """Parameters that hold at a pilot's draws.

    Attributes:
        log_constant: log C, for `diffusion` or for `minimal`.
        rate_bound: K for `diffusion`, with that C.
        minimal_rate_bound: K⁺, the `rate_bound` of `minimal` and of Adaptive Restore.
        addition_bound: K⁻, for `adaptive`.
    """

    log_constant: float
    rate_bound: float
    minimal_rate_bound: float
    addition_bound: float


def _evaluate(rate: PartialRate, law: Distribution, columns: Array) -> tuple[Array, Array, Array]:
    def one(point: Array) -> tuple[Array, Array, Array]:
        return *rate(point), law.logdensity(rate.target.layout.unflatten(point))

    return map_lanes(one, columns)


def survey(rate: PartialRate, law: Distribution, points: np.ndarray) -> np.ndarray:
    """Three rows, log p, κ̃ and log μ, at the rows of `points`."""
    batch = int(np.clip(2**22 // rate.footprint, 1, 1024))
    padded = as_float(np.concatenate([points, np.repeat(points[-1:], -len(points) % batch, axis=0)]))
    rate, law = jax.device_put((rate, law))
    parts = [compiled(_evaluate)(rate, law, rows.T) for rows in np.split(padded, len(padded) // batch)]
    return np.concatenate([np.array(part, np.float64) for part in parts], axis=1)[:, : len(points)]


def _rows(positions: PyTree, layout: Layout) -> np.ndarray:
    given = Layout.of(positions)
    count = given.shapes[0][:1] if given.shapes else ()
    if not count or not count[0] or given != Layout(layout.treedef, tuple(count + shape for shape in layout.shapes)):
        raise ValueError("draws must be positions like the regeneration law's, on a leading axis, as result.draws is")
    return np.concatenate([np.reshape(leaf, (*count, -1)) for leaf in jax.tree.leaves(positions)], axis=1)


def pilot_levels(
    logdensity: Callable[..., Any],
    regeneration: Distribution,
    draws: PyTree,
    *,
    quantile: float = 0.9999,
    floor: float = 0.0,
    margin: float = 1.2,
    dynamics: Dynamics | None = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Levels:
    """C and the rate bounds, from quantiles over draws from the target (McKimm et al., section 2.4.3).

    Args:
        draws: from the target, on a leading axis, such as the `draws` of a short run of `estimate`.
        quantile: the share of the draws at which each level is to hold.
        floor: the least regeneration rate that C is to give.
        margin: each level is multiplied by this, for the points that the pilot did not see.
        logdensity, regeneration, dynamics, laplacian, args: as for `diffusion`.
    """
    if not 0 < checks.finite("quantile", quantile) <= 1:
        raise ValueError(f"quantile must be above 0 and at most 1, not {quantile:g}")
    floor, margin = float(as_floor(floor, np.inf)), checks.positive("margin", margin)
    rate = rate_for_law(logdensity, regeneration, "regeneration", dynamics, laplacian, args)
    log_target, partial, log_law = survey(rate, regeneration, _rows(draws, rate.target.layout))
    if not np.isfinite(log_target + partial).all():
        raise ValueError("logdensity or its derivatives are not finite at some of the draws: draw them from the target")

    def level(values: np.ndarray) -> float:
        return float(np.quantile(values, quantile, method="higher"))

    with np.errstate(all="ignore"):
        needed = np.where(partial < floor, np.log(floor - partial) + log_target - log_law, -np.inf)
        log_constant = level(needed) + math.log(margin)
        rates = partial + np.exp(log_constant + log_law - log_target)
    if log_constant == -np.inf:
        raise ValueError("too few of the draws have a partial rate under the floor to set C: raise quantile or floor")
    if not math.isfinite(log_constant):
        raise ValueError("regeneration has no mass at draws whose partial rate is under the floor: widen it")
    bounds = (max(level(rates), floor), max(level(partial), floor), max(level(-partial), 0.0))
    return Levels(log_constant, *(margin * bound for bound in bounds))


def truncation_bias(half_width: float, *, floor: float, dimension: int, mean_tour_length: float) -> float:
    """A bound on the bias that truncation gives Brownian Restore, in the expectation of any f with |f| ≤ 1.

    Wang et al. (2021), theorem 29, with the bound of section 5.3 on the time to leave a cube. It can exceed 2,
    and then says nothing.

    Args:
        half_width: L, such that no rate is truncated within L of a tour's start in every coordinate, in the
            units of the dynamics' scale.
        floor: a positive lower bound of κ.
        dimension: of the positions.
        mean_tour_length: E[τ], which is the evidence over C, and is in a result's `diagnostics`.

    >>> round(truncation_bias(6.0, floor=2.0, dimension=1, mean_tour_length=0.4), 6)
    6.7e-05
    """
    floor = checks.positive("floor", floor)
    decay = math.sqrt(2 * floor) * checks.positive("half_width", half_width)
    escape = 2 * checks.count("dimension", dimension) / floor * (1 + 1 / decay) * math.exp(-decay)
    return 4 * escape / checks.positive("mean_tour_length", mean_tour_length)


def truncation_half_width(num_draws: int, *, floor: float) -> float:
    """The L at which the bias of `truncation_bias` falls as fast as the error of so many exact draws.

    This is the rule of Wang et al. (2021), section 5.3: L = log n / (2 √(2 floor)). Take for `rate_bound` the
    largest rate within L of where tours start.
    """
    return math.log(checks.count("num_draws", num_draws, 2)) / (2 * math.sqrt(2 * checks.positive("floor", floor)))
