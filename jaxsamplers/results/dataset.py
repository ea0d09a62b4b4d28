"""An estimate's draws as an xarray Dataset."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import jaxsamplers
from jaxsamplers.base import checks
from jaxsamplers.base.names import leaf_names
from jaxsamplers.results.extras import need

if TYPE_CHECKING:
    from jaxsamplers.results.estimate import Estimate

_ATTRIBUTES = ("method", "guarantee", "log_evidence", "log_evidence_stderr", "num_replicates", "num_evaluations")


def to_xarray(result: "Estimate", num_chains: int) -> Any:
    xarray = need("xarray", "xarray", "to_xarray")
    draws = result.draws if result.parameters is None else result.parameters
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(draws)]
    count, num_chains = len(leaves[0]), checks.count("num_chains", num_chains)
    if not count:
        raise ValueError("this result kept no draws: run again with num_draws above 0")
    if count % num_chains:
        raise ValueError(f"num_chains must divide the {count:,} draws, and {num_chains} does not")
    coords = {"chain": np.arange(num_chains), "draw": np.arange(count // num_chains)}
    dims, labels = result._labels.get("dims", {}), result._labels.get("coords", {})
    variables: dict[str, Any] = {}
    for given, leaf in zip(leaf_names(draws), leaves, strict=True):
        name = given.replace("/", ".")  # netCDF and DataTree read a slash as a group
        while name in variables or name in coords or name in labels:
            name += "_"
        named = dims.get(given) or (None,) * (leaf.ndim - 1)
        axes = [axis or f"{name}_dim_{index}" for index, axis in enumerate(named)]
        coords |= {axis: labels.get(axis, np.arange(size)) for axis, size in zip(axes, leaf.shape[1:], strict=True)}
        variables[name] = ("chain", "draw", *axes), leaf.reshape(num_chains, count // num_chains, *leaf.shape[1:])
    attributes = {name: getattr(result, name) for name in _ATTRIBUTES if getattr(result, name) is not None} | {
        "warnings": "\n".join(result.warnings),
        "inference_library": "jaxsamplers",
        "inference_library_version": jaxsamplers.__version__,
    }
    return xarray.Dataset(variables, coords, attributes)
