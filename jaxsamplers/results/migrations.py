"""Bringing the tuning in an older checkpoint up to the present format. Nothing else in a checkpoint has changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsamplers.results.archive import Archive

#: Format 1 named each class by its place in the first release. This table never changes.
_FIRST_PLACES = {
    "auto.recipe:Plan": "plan",
    "base.trees:Layout": "layout",
    "targets.target:Target": "target",
    "targets.warp:Warp": "warp",
    "distributions.skewed:SkewedMixture": "skewed mixture",
    "distributions.skewed:Part": "skewed part",
    "distributions.skewed:Radial": "radial law",
    "kernels.hamiltonian:Hamiltonian": "hamiltonian kernel",
    "restore.jump_process:JumpRestore": "jump restore",
    "restore.thinning:DiffusionRestore": "diffusion restore",
    "restore.population:Population": "population",
    "restore.population:Seeding": "seeding",
    "restore.rates:PartialRate": "partial rate",
    "restore.motions:Motion": "diffusion",
    "auto.kkt:TunedExcursions": "tuned excursions",
    "auto.coupled_frame:PoolFrame": "pool frame",
    "unbiased.chains:CoupledChains": "coupled chains",
    "unbiased.bouncing:BouncingPair": "bouncing pair",
    "unbiased.coordinates:CoordinatePair": "coordinate pair",
    "unbiased.estimators:Estimator": "pair estimator",
    "pdmp.particle:Motion": "particle motion",
    "pdmp.bounds:Local": "local bound",
    "pdmp.processes:BouncyParticle": "bouncy particle",
    "pdmp.processes:Boomerang": "boomerang",
    "pdmp.processes:Coordinate": "coordinate process",
    "perfect.tuning:Tuning": "perfect tuning",
}


def tuning(saved: Archive) -> Any:
    """The description of a checkpoint's tuning, as the present format would give it."""
    entry = saved.header["tuning"]
    return _from_first(entry, saved.arrays) if saved.header["format"] == 1 else entry


def _from_first(entry: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(entry, list):
        return [_from_first(item, arrays) for item in entry]
    if not isinstance(entry, dict):
        return entry
    entry = {name: _from_first(item, arrays) for name, item in entry.items()}
    if "record" not in entry or not (tag := _FIRST_PLACES.get(entry["class"].removeprefix("jaxsamplers."))):
        return entry
    fields = entry["record"]
    if tag == "pool frame":  # it held a dense scale, a diagonal one, and a flag to choose between them
        diagonal, dense = fields.pop("diagonal"), fields.pop("dense")
        if dense is not None and not arrays[dense["array"]]:
            fields["scale"] = diagonal
    return {"record": fields, "tag": tag}
