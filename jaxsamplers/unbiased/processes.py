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
from jaxsamplers.unbiased.resynchronised import ResynchronisedPair


def coupled_pdmp(
    logdensity: Callable[..., Any],
    process: Process,
    initial: Distribution,
    estimator: Estimator,
    *,
    windowed: bool = False,
    resynchronised: bool = False,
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
        resynchronised: couple them as in its section 3.2.2 instead, where each keeps its own clock and the two
            are brought level again. This is the coupling behind the paper's figures.
        args: data for `logdensity`.
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(
            "estimator must come from acrg, crg, addrg, ddrg, adrg or drg in jaxsamplers.unbiased, "
            f"not be {type(estimator).__name__}"
        )
    options = {"windowed": windowed, "resynchronised": resynchronised}
    for name, value in options.items():
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, not {value!r}")
    if windowed and resynchronised:
        raise ValueError("windowed and resynchronised are two different couplings: choose one")
    motion = make_motion(logdensity, process, initial, args)
    if isinstance(process, BouncyParticle):
        return ResynchronisedPair(motion, estimator) if resynchronised else BouncingPair(motion, estimator, windowed)
    if not isinstance(process, Coordinate) or (not checks.is_traced(process.off_rate) and process.off_rate == 0):
        raise ValueError(
            f"the {process.name} process has no coupling: use bouncy_particle, boomerang or on_off_coordinate"
        )
    for name, value in options.items():
        if value:
            raise ValueError(f"{name} is a coupling of bouncy_particle and boomerang: leave it out for this process")
    return CoordinatePair(motion, estimator)
