"""Paths: Restore's tours, a coupled pair, Kick-Kac's teleports, and a state-space model's hidden states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsamplers import kkt, restore, unbiased
from jaxsamplers.base import checks
from jaxsamplers.plots import canvas
from jaxsamplers.plots.canvas import ACCENT, INK, MAIN, Coordinate
from jaxsamplers.results.estimate import Estimate


def _project(clock: np.ndarray, unit: str, positions: Any, coordinates: Any, ax: Any) -> tuple[Any, np.ndarray]:
    """Labelled axes, and the path on them: one coordinate against the clock, or two against each other."""
    values, names = canvas.columns(positions)
    chosen = canvas.pick(names, coordinates, most=2)
    (ax,) = canvas.panels(ax, size=(7.0, 3.6) if len(chosen) == 1 else (5.2, 4.8))
    ax.set(xlabel=unit if len(chosen) == 1 else names[chosen[0]], ylabel=names[chosen[-1]])
    return ax, np.column_stack([clock if len(chosen) == 1 else values[:, chosen[0]], values[:, chosen[-1]]])


def tours(path: restore.Path, *, coordinates: Coordinate | Sequence[Coordinate] = 0, ax: Any = None) -> Any:
    """A path from `restore.record`, in a new colour from each regeneration.

    Args:
        coordinates: one, to draw against time, or two, to draw against each other.
    """
    canvas.expect(path, restore.Path, "path", "restore.record")
    ax, points = _project(path.times, "time", path.positions, coordinates, ax)
    starts = np.flatnonzero(np.diff(path.tours, prepend=-1))
    ends = np.append(starts[1:], len(points)) - 1
    # A jump process ends each tour where it stood, and a diffusion never does.
    holds = np.array_equal(points[:, 0], path.times) and np.array_equal(points[ends, 1], points[ends - 1, 1])
    for index, tour in enumerate(np.split(points, starts[1:])):
        ax.plot(*tour.T, color=f"C{index % 10}", linewidth=1.1, drawstyle="steps-post" if holds else "default")
    colours = [f"C{index % 10}" for index in range(len(starts))]
    ax.scatter(*points[starts].T, s=22, c=colours, edgecolors=INK, linewidths=0.7, zorder=3, label="regeneration")
    canvas.legend(ax)
    return ax


def coupled_paths(
    pair: unbiased.PairOfPaths, *, coordinates: Coordinate = 0, until: float | None = None, ax: Any = None
) -> Any:
    """A pair from `unbiased.record`, on the first path's clock, so that the two become one where they meet.

    Args:
        coordinates: the one to draw against time.
        until: the time at which to stop. By default, a little after the meeting.
    """
    canvas.expect(pair, unbiased.PairOfPaths, "pair", "unbiased.record")
    names = canvas.columns(pair.first.positions)[1]
    (index,), meeting = canvas.pick(names, coordinates, most=1), pair.meeting_time + pair.lag
    until = 1.5 * meeting + 1 if until is None else checks.positive("until", until)
    (ax,) = canvas.panels(ax)
    styles: Any = (
        {"color": MAIN, "label": "first", "linewidth": 2.2},
        {"color": ACCENT, "label": "second, delayed by the lag", "linewidth": 1.1},
    )
    for path, delay, style in zip((pair.first, pair.second), (0.0, pair.lag), styles, strict=True):
        end = min(until - delay, path.times[-1])
        times = path.times[path.times <= end]
        if end >= 0 and canvas.columns(path.velocities)[0].any():  # a process moves between its events
            times = np.union1d(times, np.linspace(0, end, 1000))
        if len(times):
            ax.plot(times + delay, canvas.columns(path.at(times))[0][:, index], **style)
    if meeting <= until:
        ax.axvline(meeting, color=INK, linestyle="--", linewidth=1, label="meeting")
    ax.set(xlabel="time", ylabel=names[index])
    canvas.legend(ax)
    return ax


def teleports(path: kkt.Path, *, coordinates: Coordinate | Sequence[Coordinate] = 0, ax: Any = None) -> Any:
    """A path from `kkt.record`, with the kernel's steps and the teleports in different colours.

    Args:
        coordinates: one, to draw against the step, or two, to draw against each other.
    """
    canvas.expect(path, kkt.Path, "path", "kkt.record")
    ax, points = _project(np.arange(len(path.teleported)), "step", path.positions, coordinates, ax)
    moves = np.stack([points[:-1], points[1:], np.full_like(points[1:], np.nan)], axis=1)  # NaN lifts the pen
    jumped = np.asarray(path.teleported, bool)
    ax.plot(*moves[~jumped[1:]].reshape(-1, 2).T, color=MAIN, linewidth=0.8, label="kernel", zorder=2.2)
    fading = float(np.clip(30 / (1 + jumped.sum()), 0.1, 0.6))
    ax.plot(*moves[jumped[1:]].reshape(-1, 2).T, color=ACCENT, linewidth=0.6, alpha=fading)
    ax.scatter(*points[jumped].T, s=10, color=ACCENT, zorder=3, label=f"{jumped.sum():,} teleports")
    canvas.legend(ax)
    return ax


def smoothed_paths(
    result: Estimate, *, coordinates: Coordinate = 0, observations: Any = None, num_paths: int = 30, ax: Any = None
) -> Any:
    """Hidden paths from `perfect_sample`, with the mean of them all.

    Args:
        coordinates: the one coordinate of a state to draw.
        observations: one number for each time, or NaN where there is none.
        num_paths: how many of the draws to show.
    """
    canvas.expect(result, Estimate, "result", "perfect_sample")
    values, names = canvas.columns(result.draws, leading=2)
    (index,) = canvas.pick(names, coordinates, most=1)
    paths, times = values[..., index], np.arange(values.shape[1])
    shown = paths[: checks.count("num_paths", num_paths)]
    if observations is not None and np.shape(observations) != times.shape:
        raise ValueError(f"observations must have shape {times.shape}, one for each time, not {np.shape(observations)}")
    (ax,) = canvas.panels(ax)
    lines = ax.plot(times, shown.T, color=MAIN, linewidth=0.8, alpha=float(np.clip(8 / len(shown), 0.05, 0.8)))
    lines[0].set_label(f"{len(shown):,} draws")
    ax.plot(times, paths.mean(axis=0), color=INK, linewidth=1.8, label=f"mean of {len(paths):,}")
    if observations is not None:
        ax.plot(times, observations, "o", color=ACCENT, markersize=4, label="observations")
    ax.set(xlabel="time", ylabel=names[index])
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax)
    return ax
