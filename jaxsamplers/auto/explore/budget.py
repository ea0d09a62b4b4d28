"""What tuning may spend."""

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.explore.ensemble import Ensemble


def budget(ess: float) -> int:
    """For each map. To fit it may take half, and the search and annealing share the rest."""
    return int(SETTINGS.budget.base + SETTINGS.budget.a_sample * ess)


def allowance(ensemble: Ensemble, ess: float, maps: float) -> int:
    """For the whole of tuning, with the climbs that the user asked for."""
    return int(maps * budget(ess)) + ensemble.granted
