"""Ancestral draws from a PyMC model's prior."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsamplers.base.trees import float_dtype
from jaxsamplers.interop.pymc_forward import Forward
from jaxsamplers.interop.pymc_graphs import Graphs
from jaxsamplers.results.parameters import Sites


def sampler(model: Any, graphs: Graphs) -> Callable[[np.random.Generator, int], Sites]:
    """A function for `Model.prior`. An observed parent keeps its observed value."""
    from pytensor.graph.traversal import ancestors

    free, forward = list(model.free_RVs), Forward(graphs.values)
    transforms, values = dict(model.rvs_to_transforms), dict(model.rvs_to_values)
    parents = [variable for variable in ancestors(free) if variable in set(model.observed_RVs)]

    @functools.cache
    def unconstrained(variable: Any) -> Any:
        return transforms[variable].forward(variable, *variable.owner.inputs) if transforms[variable] else variable

    def prior(rng: np.random.Generator, count: int) -> Sites:
        drawn = dict(zip(parents, forward([values[variable] for variable in parents], {}, rng, count), strict=True))
        found = {name: np.full((count, *leaf.shape), np.nan, float_dtype()) for name, leaf in graphs.start.items()}
        for variable in free:
            drawn[variable] = np.full((count, *(size or 1 for size in variable.type.shape)), np.nan)
            with contextlib.suppress(Exception):  # What cannot be drawn stays NaN, and so do its descendants.
                (rows,) = forward(
                    [variable], {old: new for old, new in drawn.items() if old is not variable}, rng, count
                )
                drawn[variable] = np.sort(rows) if _is_ordered(transforms[variable]) else rows
                if (name := values[variable].name) in found:
                    with np.errstate(over="ignore"):
                        found[name][:] = forward([unconstrained(variable)], drawn, rng, count)[0]
        return {name: np.where(np.isfinite(leaf), leaf, np.nan) for name, leaf in found.items()}

    return prior


def _is_ordered(transform: Any) -> bool:
    return any(type(part).__name__ == "Ordered" for part in getattr(transform, "transform_list", [transform]))
