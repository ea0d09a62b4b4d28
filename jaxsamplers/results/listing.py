"""Which quantities a table or a picture shows, in what order, and under what names."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.names import leaf_names
from jaxsamplers.base.trees import PyTree
from jaxsamplers.results import coordinates


def names(tree: PyTree, labels: Mapping[str, Any]) -> list[str]:
    """One for each element, in the order of `flat`, with a model's labels in place of indices: "slope[urban]"."""
    found, coords = [], labels.get("coords", {})
    for name, leaf in zip(leaf_names(tree), jax.tree.leaves(tree), strict=True):
        axes = itertools.chain(labels.get("dims", {}).get(name, ()), itertools.repeat(None))
        ticks = [
            coordinates.texts(coords[axis]) if len(coords.get(axis, ())) == size > 0 else map(str, range(size))
            for size, axis in zip(np.shape(leaf), axes, strict=False)
        ]
        found += [f"{name}[{','.join(index)}]" if index else name for index in itertools.product(*ticks)]
    return found


def places(tree: PyTree, labels: Mapping[str, Any], var_names: str | Sequence[str] | None = None) -> np.ndarray:
    """In `flat(tree)`, those of the variables named. By default all, with a model's free variables first."""
    leaves = leaf_names(tree)
    ends = np.cumsum([0, *map(np.size, jax.tree.leaves(tree))])
    if var_names is None:
        rank = {name: place for place, name in enumerate(labels.get("order", ()))}
        chosen = sorted(range(len(leaves)), key=lambda index: rank.get(leaves[index], len(rank)))
    else:
        chosen = []
        for wanted in _listed(var_names):
            exact = [index for index, name in enumerate(leaves) if name == wanted]
            if not (found := exact or [index for index, name in enumerate(leaves) if name.startswith(f"{wanted}.")]):
                known = ", ".join(leaves[:20]) + ", ..." * (len(leaves) > 20)
                raise ValueError(f"var_names holds {wanted!r}, which is not in the result: there are {known}")
            chosen += found
    return np.concatenate([np.arange(ends[index], ends[index + 1]) for index in dict.fromkeys(chosen)])


def _listed(var_names: Any) -> list[str]:
    listed = list(var_names) if np.iterable(var_names) and not isinstance(var_names, str) else [var_names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"var_names must be a name or a list of one or more names, not {var_names!r}")
    return listed
