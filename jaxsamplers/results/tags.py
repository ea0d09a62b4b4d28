"""The names under which checkpoints hold this package's classes.

A tag never changes. When a class moves or is renamed, only its place here does, and a renamed field keeps its name in
files. A new field needs a default, and any other change of fields needs a step in `migrations`.
"""

from typing import Any

#: Each class as "module:Name" within the package.
PLACES = {
    "plan": "auto.run.plan:Plan",
    "witness": "auto.run.plan:WarmupReference",
    "fitted map": "auto.explore.warm:FittedMap",
    "annealed restore": "adaptation.steering:SteeredRestore",
    "transport": "maps.transport:Transport",
    "atlas": "maps.transport:Atlas",
    "stretch": "maps.marginal:Marginal",
    "affine": "maps.affine:Affine",
    "affine product": "maps.affine:Product",
    "sway": "maps.modulation:Modulation",
    "crossed": "maps.crossed:Crossed",
    "ties": "maps.pairwise:Pairwise",
    "sparse": "maps.sparse:Sparse",
    "crown": "maps.conditional:HyperConditional",
    "bend": "maps.conditional:Conditional",
    "waves": "maps.cosines:CosineBasis",
    "series": "maps.cosines:Series",
    "sites": "maps.non_centring:NonCentring",
    "field": "maps.fields:Field",
    "surrogate": "maps.surrogate:Surrogate",
    "layout": "base.trees:Layout",
    "target": "targets.target:Target",
    "warp": "targets.warp:Warp",
    "skewed mixture": "distributions.skewed:SkewedMixture",
    "skewed part": "distributions.skewed:Part",
    "radial law": "distributions.skewed:Radial",
    "hamiltonian kernel": "kernels.hamiltonian:Hamiltonian",
    "jump restore": "restore.jumps.invariant:JumpRestore",
    "diffusion restore": "restore.diffusions.thinning:DiffusionRestore",
    "population": "restore.diffusions.population:Population",
    "seeding": "restore.diffusions.population:Seeding",
    "partial rate": "restore.diffusions.rates:PartialRate",
    "diffusion": "restore.diffusions.motions:Motion",
    "tuned excursions": "auto.run.kkt:TunedExcursions",
    "pool frame": "auto.run.pairs:PoolFrame",
    "coupled chains": "unbiased.chains:CoupledChains",
    "bouncing pair": "unbiased.bouncing:BouncingPair",
    "coordinate pair": "unbiased.coordinates:CoordinatePair",
    "pair estimator": "unbiased.estimators:Estimator",
    "particle motion": "pdmp.particle:Motion",
    "local bound": "pdmp.bounds:Local",
    "bouncy particle": "pdmp.processes:BouncyParticle",
    "boomerang": "pdmp.processes:Boomerang",
    "coordinate process": "pdmp.processes:Coordinate",
    "perfect tuning": "perfect.paths.tuning:Tuning",
}
TAGS = {place: tag for tag, place in PLACES.items()}
#: For some tags, the fields that files hold under other names.
_SAVED_AS = {
    "plan": {"reference": "witness"},
    "annealed restore": {"betas": "powers", "beta": "power", "momentum_scale": "heat"},
    "transport": {
        "marginal": "stretch",
        "sparse": "ties",
        "hyper": "crown",
        "conditional": "bend",
        "basis": "waves",
        "non_centring": "sites",
        "modulation": "sway",
    },
    "fitted map": {"linear": "straight"},
    "crown": {"conditional": "bend"},
    "sway": {"conditioners": "drivers"},
}


def as_saved(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    names = _SAVED_AS.get(tag, {})
    return {names.get(name, name): value for name, value in fields.items()}


def as_declared(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    names = {saved: name for name, saved in _SAVED_AS.get(tag, {}).items()}
    return {names.get(name, name): value for name, value in fields.items()}
