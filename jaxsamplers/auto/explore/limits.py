"""Whether a bend should go on following each driver beyond the draws that it was fitted to.

In a bare funnel it must. Behind a model's own hierarchy, or wherever it has fitted noise, that closes a neck which a
long run will reach. The draws cannot tell these apart, so both are tried far out.
"""

import dataclasses

import numpy as np

from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.auto.fit import structure
from jaxsamplers.maps.bend import Bend
from jaxsamplers.maps.transport import Transport

_FAR = 4.5  # standard deviations, which one replicate in 300,000 reaches
_TRIALS = 5  # points on each side of each driver


def _held(bend: Bend, drivers: np.ndarray, sides: np.ndarray) -> Bend:
    return bend._replace(limits=np.where(sides, [drivers.min(axis=0), drivers.max(axis=0)], bend.limits))


def limited(ensemble: Ensemble, mode: Mode) -> Transport:
    """The mode's map, with a limit wherever the mean of log r is higher with one. The chains lose their places."""
    transport, bend, crown = mode.transport, mode.transport.bend, mode.transport.crown
    if not (used := bend.select.any(axis=1)).any():
        return transport
    inner = structure.behind_sites(transport.sites, mode.walk.sample()).behind(transport.waves)
    drivers = inner.points @ bend.select.T - bend.offset

    def held(sides: np.ndarray) -> Transport:
        roots = _held(crown.bend, drivers @ crown.bend.select.T - crown.bend.offset, sides @ (crown.bend.select.T != 0))
        return dataclasses.replace(transport, bend=_held(bend, drivers, sides), crown=crown._replace(bend=roots))

    lines = transport.affine.turn_rows(bend.select[used])
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    points = ensemble.rng.standard_normal((_TRIALS, 2, *lines.shape))
    points += (np.array([-_FAR, _FAR])[:, None, None] - np.sum(points * lines, axis=-1, keepdims=True)) * lines
    sides, ratios = np.array([used, used]), []
    for candidate in (transport, held(sides)):
        ensemble.use(candidate)
        found = ensemble.visit(points.reshape(-1, lines.shape[1]), "log_ratios")[0].reshape(points.shape[:-1])
        ratios.append(np.median(np.where(np.isfinite(found), found, -np.inf), axis=0))
    sides[:, used] = ratios[1] > ratios[0]
    return held(sides)
