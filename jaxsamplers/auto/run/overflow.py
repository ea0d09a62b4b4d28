"""Telling a NaN beside the mass from an overflow that only a map's long tail reaches."""

import dataclasses

import numpy as np

from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble
from jaxsamplers.maps.transport import Atlas, Transport
from jaxsamplers.results.estimate import Estimate

_WARNING = "The log-density was NaN"
_DRAWS, _WIDEST = 32 * CHAINS, 3.0  # of each map, at widths from 1 up
_ALONG, _PASSES = np.linspace(0, 1, 25), 2  # places on a line to a NaN, and how often its last piece is so divided
_NO_MASS = 20.0  # how far the log ratio must have fallen


def _at_the_edge(ensemble: Ensemble, ends: np.ndarray, mode: int) -> np.ndarray:
    """The log ratio just before the first NaN, on the line from the map's centre to each row."""
    starts, columns = np.zeros_like(ends), np.arange(len(ends))
    for _ in range(_PASSES):
        lines = starts + _ALONG[:, None, None] * (ends - starts)
        seen = ensemble.visit(lines.reshape(-1, ends.shape[1]), "logdensities", "log_ratios", mode=mode)
        logdensities, ratios = (part.reshape(len(_ALONG), -1) for part in seen)
        last = np.maximum(np.isnan(logdensities).argmax(axis=0) - 1, 0)
        starts, ends = lines[last, columns], lines[last + 1, columns]
    return np.asarray(ratios[last, columns])


def _is_remote(ensemble: Ensemble, maps: int) -> bool:
    """Whether NaN is found, and the density has vanished before it on every line that leads to one."""
    falls = []
    for mode in range(maps):
        points = np.linspace(1, _WIDEST, _DRAWS)[:, None] * ensemble.rng.standard_normal(
            (_DRAWS, ensemble.target.dimension)
        )
        logdensities, ratios = ensemble.visit(points, "logdensities", "log_ratios", mode=mode)
        if len(ends := points[np.isnan(logdensities)][:CHAINS]):
            falls += list(np.nanmedian(ratios[:CHAINS]) - _at_the_edge(ensemble, ends, mode))
    return bool(falls) and bool(np.all(np.array(falls) > _NO_MASS))


def excused(result: Estimate, ensemble: Ensemble, transport: Transport | Atlas | None) -> Estimate:
    """The result, with a note in place of its warning of NaN if that is met only where there is no mass."""
    kept = tuple(warning for warning in result.warnings if not warning.startswith(_WARNING))
    if transport is None or len(kept) == len(result.warnings) or ensemble.target.function.may_fail:
        return result
    ensemble.use(transport)
    ensemble.restart(np.random.default_rng(0))  # A run that was resumed has not tuned, and must say the same.
    with np.errstate(all="ignore"):
        if not _is_remote(ensemble, int(np.sum(transport.shares > 0)) if isinstance(transport, Atlas) else 1):
            return result
    note = "The log-density was NaN far out in a tail, beyond where the density had vanished. That counted as zero."
    return dataclasses.replace(result, warnings=kept, notes=(*result.notes, note))
