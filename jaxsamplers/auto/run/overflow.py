"""Telling a NaN beside the mass from an overflow that only a map's long tail reaches."""

import dataclasses

import numpy as np

from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble
from jaxsamplers.maps.transport import Atlas, Transport
from jaxsamplers.results.estimate import Estimate

_WARNING = "The log-density was NaN"
_DRAWS, _WIDEST = 32 * CHAINS, 3.0  # of each map, at widths from 1 up
_ALONG = np.linspace(0, 1, 25)  # places on the line from a map's centre to a NaN
_NO_MASS = 20.0  # how far the log ratio must have fallen


def _is_remote(ensemble: Ensemble, maps: int) -> bool:
    """Whether NaN is found, and the density has vanished before it on every line that leads to one."""
    falls = []
    for mode in range(maps):
        points = np.linspace(1, _WIDEST, _DRAWS)[:, None] * ensemble.rng.standard_normal(
            (_DRAWS, ensemble.target.dimension)
        )
        logdensities, ratios = ensemble.visit(points, "logdensities", "log_ratios", mode=mode)
        if len(ends := points[np.isnan(logdensities)][:CHAINS]):
            lines = (_ALONG[:, None, None] * ends).reshape(-1, points.shape[1])
            seen = ensemble.visit(lines, "logdensities", "log_ratios", mode=mode)
            along, fallen = (part.reshape(len(_ALONG), -1) for part in seen)
            last = np.maximum(np.isnan(along).argmax(axis=0) - 1, 0)
            falls += list(np.nanmedian(ratios[:CHAINS]) - fallen[last, np.arange(len(ends))])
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
