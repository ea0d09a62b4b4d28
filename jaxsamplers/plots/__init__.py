"""Pictures of results and of paths. They need the plots extra.

Each draws on the matplotlib axes that it is given, or on a new pyplot figure, and returns the axes.
"""

from jaxsamplers.plots.paths import coupled_paths, smoothed_paths, teleports, tours
from jaxsamplers.plots.spreads import marginals, meeting_times, rate_quantiles
from jaxsamplers.plots.summaries import comparison, intervals

__all__ = [
    "comparison",
    "coupled_paths",
    "intervals",
    "marginals",
    "meeting_times",
    "rate_quantiles",
    "smoothed_paths",
    "teleports",
    "tours",
]
