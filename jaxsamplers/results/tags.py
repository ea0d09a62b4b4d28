"""The names under which checkpoints hold this package's classes.

A tag never changes. When a class moves or is renamed, only its place here does. A new field needs a default, and any
other change of fields needs a step in `migrations`.
"""

#: Each class as "module:Name" within the package.
PLACES = {
    "plan": "auto.run.plan:Plan",
    "witness": "auto.run.plan:Witness",
    "fitted map": "auto.explore.warm:FittedMap",
    "annealed restore": "restore.jumps.annealed:AnnealedRestore",
    "transport": "maps.transport:Transport",
    "atlas": "maps.transport:Atlas",
    "stretch": "maps.stretch:Stretch",
    "affine": "maps.affine:Affine",
    "affine product": "maps.affine:Product",
    "sway": "maps.sway:Sway",
    "crossed": "maps.crossed:Crossed",
    "ties": "maps.ties:Ties",
    "crown": "maps.bend:Crown",
    "bend": "maps.bend:Bend",
    "waves": "maps.waves:Waves",
    "series": "maps.waves:Series",
    "sites": "maps.sites:Sites",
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
