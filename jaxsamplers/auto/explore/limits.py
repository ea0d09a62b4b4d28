"""Whether a bend should go on following each driver beyond the draws that it was fitted to.

In a bare funnel it must. Behind a model's own hierarchy, or wherever it has fitted noise, that closes a neck which a
long run will reach. The draws cannot tell these apart, so both are tried far out: as far as either still fits.
"""

import dataclasses

import numpy as np

from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.auto.fit import structure
from jaxsamplers.maps.bend import Bend
from jaxsamplers.maps.transport import Transport

_DISTANCES = (4.5, 3.75, 3.0)  # standard deviations. One replicate in 300,000 reaches the first.
_TRIALS = 16  # points on each side of each driver


def _held(bend: Bend, drivers: np.ndarray, sides: np.ndarray) -> Bend:
    return bend._replace(limits=np.where(sides, [drivers.min(axis=0), drivers.max(axis=0)], bend.limits))


def _log_ratios(ensemble: Ensemble, transport: Transport, points: np.ndarray) -> np.ndarray:
    """Medians over the first axis."""
    ensemble.use(transport)
    found = ensemble.visit(points.reshape(-1, points.shape[-1]), "log_ratios")[0].reshape(points.shape[:-1])
    return np.asarray(np.median(np.where(np.isfinite(found), found, -np.inf), axis=0))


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
    points -= np.sum(points * lines, axis=-1, keepdims=True) * lines
    points *= np.sqrt(lines.shape[1] - 1) / np.linalg.norm(points, axis=-1, keepdims=True)  # Their lengths are noise.
    sides, undecided = np.array([used, used]), np.ones((2, len(lines)), bool)
    candidates, hopeless = (transport, held(sides)), np.median(mode.walk.log_ratios) - lines.shape[1]
    for distance in _DISTANCES:
        far = points + np.array([-distance, distance])[:, None, None] * lines
        free, fixed = (_log_ratios(ensemble, candidate, far) for candidate in candidates)
        sides[:, used] = np.where(undecided, fixed > free, sides[:, used])
        if not (undecided := undecided & (np.maximum(free, fixed) < hopeless)).any():
            break
    return held(sides)
