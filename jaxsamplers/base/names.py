"""Readable names for the leaves and elements of a pytree."""

import math

import jax
import numpy as np

from jaxsamplers.base.trees import PyTree

_BLOCK = 2**18  # numbers


def leaf_names(tree: PyTree) -> list[str]:
    """One name a leaf, such as "b.w". A bare array is "x"."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    return [f"x.{name}" if name.partition(".")[0].isdigit() else name or "x" for name in names]


def element_names(tree: PyTree) -> list[str]:
    """One name an element, such as "b.w[0,1]", in the order of `flat`."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, leaf in zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
        for index in np.ndindex(np.shape(leaf))
    ]


def flat(tree: PyTree) -> np.ndarray:
    """Every element of a pytree in one float64 vector."""
    return np.concatenate([np.ravel(np.asarray(leaf, np.float64)) for leaf in jax.tree.leaves(tree)])


def column_blocks(array: np.ndarray) -> list[np.ndarray]:
    """Views along the last axis, each so small that work on it stays in the cache and takes little memory."""
    return np.array_split(array, max(min(array.size // _BLOCK + 1, array.shape[-1]), 1), axis=-1)


def rows(tree: PyTree) -> np.ndarray:
    """The same for a pytree with a leading axis, such as draws: one float64 row for each."""
    columns = [np.reshape(leaf, (len(leaf), math.prod(leaf.shape[1:]))) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(columns, axis=1, dtype=np.float64)
