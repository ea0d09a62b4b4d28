"""How things are spread: the target's marginals, regeneration rates, and meeting times."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsamplers import restore, unbiased
from jaxsamplers.base import checks
from jaxsamplers.base.trees import PyTree, as_float
from jaxsamplers.plots import canvas
from jaxsamplers.plots.canvas import ACCENT, INK, MAIN, THIRD, Coordinate
from jaxsamplers.results.estimate import Estimate

_PANELS = 12
_ROUNDING = 1e-12  # a relative spread that float64 cannot cut into bars


def marginals(
    result: Estimate,
    *,
    coordinates: Coordinate | Sequence[Coordinate] | None = None,
    var_names: str | Sequence[str] | None = None,
    bins: int = 50,
    ax: Any = None,
) -> np.ndarray:
    """A histogram of the draws of each coordinate, with their median and central 95% interval.

    Args:
        result: any result with draws. A NumPyro or PyMC model is shown in its constrained parameters.
        coordinates: places or names, where an array's name means all its elements. By default, the first 12,
            which for a model are its free variables.
        var_names: the variables to show, in place of `coordinates`.
        bins: bars in each histogram. Whole numbers get one each.
        ax: one for each coordinate.
    """
    canvas.expect(result, Estimate, "result", "a run")
    if result._parameters is None:
        values = canvas.columns(result.draws)[0]
        first = jax.tree.map(lambda leaf: leaf[0], result.draws)
        chosen, names, count = canvas.listed(first, {}, coordinates, var_names, _PANELS)
        values = values[:, chosen]
    else:
        chosen, names, count = canvas.listed(result.mean, result._labels, coordinates, var_names, _PANELS)
        values = result._columns(chosen)
    bins = checks.count("bins", bins)
    made = canvas.panels(ax, len(chosen), (2.4, 1.9) if len(chosen) > 2 else (4.0, 2.8))
    for panel, name, column in zip(made, names, values.T, strict=True):
        _histogram(panel, column[np.isfinite(column)], bins)
        panel.set(xlabel=name, yticks=[])
        panel.spines["left"].set_visible(False)
    if ax is None:
        part = f", for {len(chosen)} of {count:,} coordinates" if len(chosen) < count else ""
        made[0].figure.suptitle(f"{len(values):,} draws, median and 95% interval{part}", fontsize="medium")
    return made


def _histogram(ax: Any, values: np.ndarray, bins: int) -> None:
    if not len(values):
        return
    least, low, median, high, most = np.quantile(values, [0, 0.025, 0.5, 0.975, 1])
    if np.all(values == np.round(values)) and most - least <= 4 * bins:
        edges = np.arange(least - 0.5, most + 1)
    elif most - least <= _ROUNDING * abs(median):  # a constant, such as the diagonal of a correlation matrix
        edges = median + np.array([-0.5, 0.5]) * (abs(median) or 1)
    else:  # a heavy tail would leave one bar
        span = max(least, 2 * low - high), min(most, 2 * high - low)
        edges = np.histogram_bin_edges(values, bins, span if high - low > _ROUNDING * abs(median) else None)
    ax.stairs(np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges, fill=True, color=MAIN, alpha=0.6)
    ax.plot([low, high], [0, 0], color=INK, linewidth=2.5, clip_on=False, zorder=3)
    ax.plot(median, 0, "o", color=ACCENT, markersize=5, clip_on=False, zorder=4)
    if hidden := np.count_nonzero((values < edges[0]) | (values > edges[-1])):
        ax.text(1, 1, f"{hidden:,} further out", transform=ax.transAxes, ha="right", va="top", fontsize="x-small")


def rate_quantiles(
    logdensity: Callable[..., Any],
    draws: PyTree,
    *,
    regeneration: Any = None,
    log_constant: float | None = None,
    rate_bound: float | None = None,
    dynamics: Any = None,
    laplacian: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    ax: Any = None,
) -> Any:
    """The quantiles of a diffusion's regeneration rates under the target, from which to read off a bound.

    It shows the minimal rate κ⁺ and the rate κ⁻ at which Adaptive Restore adds points. With `regeneration` and
    `log_constant` it also shows the whole rate κ = κ̃ + C μ / p, of which any part below zero is an error.

    Args:
        draws: from the target, on a leading axis, such as a result's `draws`.
        rate_bound: a level to mark.
        logdensity, regeneration, log_constant, dynamics, laplacian, args: as for `restore.diffusion`.
    """
    if (regeneration is None) != (log_constant is None):
        raise ValueError("give both regeneration and log_constant, or neither")
    count = len(canvas.columns(draws)[0])

    def evaluate(position: PyTree) -> tuple[Any, Any]:
        partial = restore.partial_rate(logdensity, position, dynamics=dynamics, laplacian=laplacian, args=args)
        if regeneration is None:
            return partial, None
        return partial, log_constant + regeneration.logdensity(position) - logdensity(position, *args)

    partial, log_rest = jax.device_get(jax.lax.map(evaluate, jax.tree.map(as_float, draws), batch_size=min(count, 200)))
    curves = [("minimal rate κ⁺", np.maximum(partial, 0), MAIN), ("addition rate κ⁻", np.maximum(-partial, 0), THIRD)]
    if regeneration is not None:
        curves.insert(0, ("whole rate κ", partial + np.exp(np.minimum(log_rest, 300), dtype=np.float64), ACCENT))
    (ax,) = canvas.panels(ax)
    for label, rates, colour in curves:
        ax.plot((np.arange(count) + 0.5) / count, np.sort(rates), color=colour, label=label)
    if rate_bound is not None:
        ax.axhline(checks.positive("rate_bound", rate_bound), color=INK, linestyle="--", linewidth=1, label="bound")
    ax.set_yscale("symlog", linthresh=1.0)
    ax.set(xscale="logit", xlabel="quantile under the target", ylabel="rate")
    ticks = [tick for power in range(1, len(str(count))) for tick in (10.0**-power, 1 - 10.0**-power)]
    ax.set_xticks([0.5, *ticks], [f"{tick:.10g}" for tick in (0.5, *ticks)])
    ax.minorticks_off()
    ax.set_ylim(bottom=min(0.0, 1.2 * min(np.nanmin(rates) for _, rates, _ in curves)))
    canvas.legend(ax)
    return ax


def meeting_times(result: Estimate, *, ax: Any = None) -> np.ndarray:
    """The meeting times of a coupled run, and the bound that they give on the distance from the target.

    The bound is `unbiased.total_variation_bound`. Where it is small is how long one chain must burn in.

    Args:
        ax: two, for the histogram and the bound.
    """
    canvas.expect(result, Estimate, "result", "a run")
    unbiased.total_variation_bound(result, 0.0)  # this refuses a result of another method
    meetings, unit = result.diagnostics["meeting_times"], result.diagnostics.get("time_unit", "time")
    made = left, right = canvas.panels(ax, 2, (4.2, 3.2))
    whole = np.all(meetings == np.round(meetings))
    width = np.ceil((np.ptp(meetings) + 1) / 50)
    left.hist(
        meetings, np.arange(meetings.min() - 0.5, meetings.max() + width, width) if whole else 50, color=MAIN, alpha=0.6
    )
    left.set(xlabel=f"meeting time ({unit})" if unit != "time" else "meeting time", ylabel="pairs")
    times = np.linspace(0, meetings.max(), 400, endpoint=False)
    bound = unbiased.total_variation_bound(result, times)
    right.step(times, np.where(bound > 0, bound, np.nan), where="post", color=MAIN)
    right.set(yscale="log", xlabel=unit, ylabel="bound on total variation")
    if len(meetings) >= 100 and (bound <= 0.01).any():
        enough = times[np.argmax(bound <= 0.01)]
        shown = f"{np.ceil(enough):,.0f}" if whole or enough >= 100 else f"{enough:.3g}"
        right.axvline(enough, color=ACCENT, linestyle="--", linewidth=1, label=f"within 1% after {shown}")
        canvas.legend(right)
    return made
