"""What meeting times say: how long a burn-in to take, and whether the pairs behave."""

import math
from typing import Any

import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.errors import Doubt
from jaxsamplers.results.estimate import Estimate

_QUANTILE, _MULTIPLE = 0.9, 10


def _read(source: Any, lag: float | None) -> tuple[np.ndarray, float]:
    if isinstance(source, Estimate):
        if "meeting_times" not in source.diagnostics:
            raise ValueError(f"a result of {source.method} has no meeting times: run a coupled method")
        if lag is not None:
            raise TypeError("a result carries its own lag: give lag only with an array of meeting times")
        source, lag = source.diagnostics["meeting_times"], source.diagnostics["lag"]
    elif lag is None:
        raise TypeError("give the result of a coupled method, or an array of meeting times and their lag")
    times = np.asarray(source, np.float64)
    if times.ndim != 1 or not times.size or not np.all(np.isfinite(times) & (times >= 0)):
        raise ValueError("meeting times must be a vector of at least one number, all finite and not negative")
    return times, checks.positive("lag", lag)


def total_variation_bound(result: Any, times: Any, *, lag: float | None = None) -> np.ndarray:
    """An upper bound on the total-variation distance from the target after each of `times`.

    It estimates E max(0, ⌈(κ - t) / lag⌉) (Biswas, Jacob and Vanetti 2019), where κ is the meeting time on the
    clock of the delayed process, and is cut off at 1. It holds for the sampler alone, from the same initial
    law. It is an average over pairs, so n pairs cannot show a distance much below 1 / n.

    Args:
        result: what a coupled method returned, or an array of meeting times.
        times: iterations of a chain, or times of a process.
        lag: the lag, if `result` is an array.

    >>> total_variation_bound([2, 4, 4, 9], [0, 3, 4, 9], lag=5).tolist()
    [1.0, 1.0, 0.25, 0.0]
    """
    meetings, lag = _read(result, lag)
    times = np.asarray(times, np.float64)
    if not np.all(times >= 0):
        raise ValueError("times must not be negative or NaN")
    bounds = [np.maximum(np.ceil((meetings - time) / lag), 0).mean() for time in times.ravel()]
    return np.minimum(np.reshape(bounds, times.shape), 1.0)


def choose_k_and_m(result: Any, *, lag: float | None = None) -> tuple[int, int]:
    """k at the 90% quantile of a pilot's meeting times, and m = 10 k.

    They are in iterations for the result of coupled chains, and otherwise in lags, as the estimators take them.

    >>> choose_k_and_m([3.0, 7.0, 7.5], lag=2.0)
    (4, 40)
    """
    meetings, unit = _read(result, lag)
    if isinstance(result, Estimate) and result.diagnostics.get("time_unit") == "iterations":
        unit = 1.0
    k = max(1, math.ceil(np.quantile(meetings, _QUANTILE) / unit))
    return k, _MULTIPLE * k


def tail_warnings(meetings: np.ndarray, burn_in: float, resolution: float, advice: str) -> tuple[str, ...]:
    """Warn if the longest meeting time is far beyond both the burn-in and a geometric tail.

    The tail's scale is read from the median and the 90% quantile, and is at least `resolution`.
    """
    if len(meetings) < 30:
        return ()
    median, upper = np.quantile(meetings, [0.5, _QUANTILE])
    scale = max((upper - median) / math.log(5), upper / 4, resolution)
    if meetings.max() <= max(upper + 3 * scale * (math.log(len(meetings) / 10) + 3), 3 * burn_in):
        return ()
    return (
        Doubt(
            "heavy-tail",
            f"The meeting times have a heavy tail: 90% are below {upper:.3g}, but the longest is {meetings.max():.4g}. "
            f"Rare slow pairs may carry much of the answer, so the error bars cannot be trusted. {advice}",
        ),
    )
