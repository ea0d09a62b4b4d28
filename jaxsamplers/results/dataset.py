"""Draws as an xarray Dataset, and groups of those as ArviZ holds them."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.names import leaf_names
from jaxsamplers.base.trees import PyTree
from jaxsamplers.results import coordinates
from jaxsamplers.results.extras import need


def chains_for(count: int, num_chains: Any) -> int:
    if not count:
        raise ValueError("this result kept no draws: run again with num_draws above 0")
    if count % (num_chains := checks.count("num_chains", num_chains)):
        raise ValueError(f"num_chains must divide the {count:,} draws, and {num_chains} does not")
    return num_chains


def build(tree: PyTree, num_chains: int | None, labels: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
    """With `num_chains` the leading axis is cut into (chain, draw). Without, the leaves have no such axis."""
    xarray = need("xarray", "xarray", "to_xarray")
    leaves, coords = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)], {}
    if num_chains is not None:
        coords = {"chain": np.arange(num_chains), "draw": np.arange(len(leaves[0]) // num_chains)}
    leading, dims, ticks = dict(coords), labels.get("dims", {}), labels.get("coords", {})
    variables: dict[str, Any] = {}
    rank = {name: place for place, name in enumerate(labels.get("order", ()))}
    for given, leaf in sorted(
        zip(leaf_names(tree), leaves, strict=True), key=lambda pair: rank.get(pair[0], len(rank))
    ):
        name, shape = given.replace("/", "."), leaf.shape[bool(leading) :]  # netCDF reads a slash as a group
        while name in variables or name in coords or name in ticks:
            name += "_"
        axes: list[str] = []
        # A log likelihood lacks its site's last axes, those of one event.
        for index, (size, axis) in enumerate(zip(shape, (*dims.get(given, ()), *[None] * len(shape)), strict=False)):
            if axis is None or axis in axes or len(coords.get(axis, ticks.get(axis, range(size)))) != size:
                axis = f"{name}_dim_{index}"
            if axis not in coords:
                coords[axis] = (
                    coordinates.restored(ticks[axis], labels.get("indexes", {}).get(axis))
                    if axis in ticks
                    else np.arange(size)
                )
            axes.append(axis)
        variables[name] = (*leading, *axes), leaf.reshape((*map(len, leading.values()), *shape))
    several = [
        xarray.Coordinates.from_pandas_multiindex(coords.pop(axis), axis)
        for axis in list(coords)
        if hasattr(coords[axis], "levels")
    ]
    return functools.reduce(xarray.Dataset.assign_coords, several, xarray.Dataset(variables, coords, attributes))


def gathered(arviz: Any, groups: Mapping[str, Any]) -> Any:
    """ArviZ 1 has replaced its own container by xarray's."""
    if int(arviz.__version__.partition(".")[0]) < 1:
        return arviz.InferenceData(**groups)
    return need("xarray", "arviz", "to_arviz").DataTree.from_dict(groups)
