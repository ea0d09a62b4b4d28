"""The builder of lagged pairs of processes."""

from collections.abc import Callable
from typing import Any

from jaxsamplers.base import checks
from jaxsamplers.distributions.laws import Distribution
from jaxsamplers.engine.sampler import Sampler
from jaxsamplers.pdmp.particle import make_motion
from jaxsamplers.pdmp.processes import BouncyParticle, Coordinate, Process
from jaxsamplers.unbiased.bouncing import BouncingPair
from jaxsamplers.unbiased.coordinates import CoordinatePair
from jaxsamplers.unbiased.estimators import Estimator


def coupled_pdmp(
    logdensity: Callable[..., Any],
    process: Process,
    initial: Distribution,
    estimator: Estimator,
    *,
    windowed: bool = False,
    args: tuple[Any, ...] = (),
) -> Sampler:
    """Unbiased estimation with a process. A replicate is a lagged pair, run until it has met and reached m.

    Args:
        logdensity: `logdensity(position, *args)`, the unnormalised target.
        process: `bouncy_particle`, `boomerang` or `on_off_coordinate` from `jaxsamplers.pdmp`.
        initial: the law that both processes start from, independently. It also gives positions their shape.
        estimator: such as `acrg(k, m, lag=...)`. It holds the lag.
        windowed: couple the first two processes as in section 3.2.1 of Corenflos, Sutton and Chopin (2023), with
            one attempt in each lag. It meets later, and is here for comparison.
        args: data for `logdensity`.
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(
            "estimator must come from acrg, crg, addrg, ddrg, adrg or drg in jaxsamplers.unbiased, "
            f"not be {type(estimator).__name__}"
        )
    if not isinstance(windowed, bool):
        raise TypeError(f"windowed must be True or False, not {windowed!r}")
    motion = make_motion(logdensity, process, initial, args)
    if isinstance(process, BouncyParticle):
        return BouncingPair(motion, estimator, windowed)
    if not isinstance(process, Coordinate) or (not checks.is_traced(process.off_rate) and process.off_rate == 0):
        raise ValueError(
            f"the {process.name} process has no coupling: use bouncy_particle, boomerang or on_off_coordinate"
        )
    if windowed:
        raise ValueError("windowed is a coupling of bouncy_particle and boomerang: leave it out for this process")
    return CoordinatePair(motion, estimator)
