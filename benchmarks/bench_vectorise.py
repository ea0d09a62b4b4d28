"""What the engine's own `map_lanes` gains over `jax.vmap`, in a step of the chains of `estimate`."""

from unittest import mock

import jax
import numpy as np

import jaxsamplers as js
from benchmarks import hierarchies, posteriors
from benchmarks.harness import Table, clock
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble, move, put
from jaxsamplers.base import compiling
from jaxsamplers.engine import lanes
from jaxsamplers.targets.target import as_position, make_target

LEAPFROGS = 200


def plain(function, *args):
    return jax.vmap(function, -1, -1)(*args)


def microseconds(target, over_lanes):
    """For one evaluation, by the best of five transitions."""
    compiling._jitted.cache_clear()
    with mock.patch.object(lanes, "map_lanes", over_lanes):
        ensemble, times = Ensemble(target, None, np.random.default_rng(0), lambda *_: None), []
        ensemble.play([put(ensemble.rng.normal(size=(CHAINS, target.dimension)) / 10)])
        for _ in range(5):
            begun = clock()
            ensemble.play([move(1e-5, LEAPFROGS)])
            times.append(clock() - begun)
    compiling._jitted.cache_clear()
    return 1e6 * min(times) / (CHAINS * LEAPFROGS)


def run(quick):
    pumps = js.examples.get("pumps")
    models = {"pumps": (pumps.logdensity, pumps.initial_position)}
    if not quick:
        hierarchy = hierarchies.simulated(1000).arguments
        models["breast cancer"] = posteriors.breast_cancer()
        models["a hierarchy, 1,000-d"] = hierarchy["logdensity"], hierarchy["initial_position"]
    rows = []
    for name, (logdensity, start) in models.items():
        target = make_target(logdensity, as_position(start))
        ours, theirs = (microseconds(target, each) for each in (lanes.map_lanes, plain))
        rows.append({"model": name, "map_lanes, µs": ours, "vmap, µs": theirs, "gain": theirs / ours})
    return [Table("One evaluation behind the map", rows)]
