"""What tuning may spend. It is counted in evaluations, never in seconds, so that one key gives one answer."""

from jaxsamplers.auto.explore.ensemble import Ensemble


def budget(ess: float) -> int:
    """For each map. To fit it may take half, and the search and annealing share the rest."""
    return int(1_000_000 + 200 * ess)


def allowance(ensemble: Ensemble, ess: float, maps: float) -> int:
    """For the whole of tuning, with the climbs that the user asked for."""
    return int(maps * budget(ess)) + ensemble.granted
