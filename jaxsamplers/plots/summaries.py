"""Pictures of a result's intervals, and of a comparison of models."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.plots import canvas
from jaxsamplers.plots.canvas import ACCENT, INK, MAIN, Coordinate
from jaxsamplers.results.comparison import Comparison
from jaxsamplers.results.estimate import Estimate

_ROWS = 40


def _listed(ax: Any, names: Sequence[str]) -> Any:
    """Axes with a row for each name, the first on top."""
    (ax,) = canvas.panels(ax, 1, (6.5, 1.2 + 0.26 * len(names)))
    ax.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.4, -0.6))
    return ax


def intervals(
    result: Estimate,
    *,
    coordinates: Coordinate | Sequence[Coordinate] | None = None,
    var_names: str | Sequence[str] | None = None,
    probability: float = 0.9,
    ax: Any = None,
) -> Any:
    """Each quantity's median, with its central 50% interval and a wider one.

    Args:
        result: any result with draws.
        coordinates: places or names from its summary, where an array's name means all its elements. By default,
            the first 40.
        var_names: the variables to show, in place of `coordinates`.
        probability: of the wider interval.
    """
    canvas.expect(result, Estimate, "result", "a run")
    if not 0.5 <= checks.finite("probability", probability) < 1:
        raise ValueError(f"probability must be at least 0.5 and less than 1, not {probability:g}")
    chosen, names, count = canvas.listed(result.mean, result._labels, coordinates, var_names, _ROWS)
    tail = (1 - probability) / 2
    ends = result._quantiles([tail, 0.25, 0.5, 0.75, 1 - tail], chosen)[0]
    ax, places = _listed(ax, names), np.arange(len(chosen))
    ax.hlines(places, ends[0], ends[4], color=MAIN, linewidth=1.2, label=f"{100 * probability:g}% interval")
    ax.hlines(places, ends[1], ends[3], color=MAIN, linewidth=4, label="50% interval")
    ax.plot(ends[2], places, "o", color=ACCENT, markersize=4.5, label="median")
    ax.set_xlabel("value" + f" ({len(chosen)} of {count:,} quantities)" * (len(chosen) < count))
    canvas.legend(ax)
    return ax


def comparison(table: Comparison, *, ax: Any = None) -> Any:
    """Each model's log Bayes factor against the best, with its 95% Monte Carlo interval and its probability."""
    canvas.expect(table, Comparison, "table", "jaxsamplers.compare")
    factors, errors = (np.array(list(column.values())) for column in (table.log_bayes_factor, table.stderr))
    ax, places = _listed(ax, list(map(str, table.probability))), np.arange(len(factors))
    ax.barh(places, factors, 0.55, color=MAIN, alpha=0.6)
    ax.errorbar(factors, places, xerr=1.96 * errors, fmt="o", color=INK, markersize=3.5, capsize=3, clip_on=False)
    ax.axvline(0, color=INK, linewidth=0.8)
    for place, share in zip(places, table.probability.values(), strict=True):
        ax.text(1.03, place, f"probability {share:.3g}", transform=ax.get_yaxis_transform(), va="center", size="small")
    ax.set_xlabel("log Bayes factor against the best" + ": see the table's warnings" * bool(table.warnings))
    return ax
