"""The `data` of a batch, checked, in any of the forms that it may take."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.names import leaf_names
from jaxsamplers.base.trees import PyTree
from jaxsamplers.targets import data as arrays

_FORMS = "a tuple or a dict of arrays with a leading axis, or a list with one tuple or dict for each data set"


@dataclasses.dataclass(frozen=True)
class DataSets:
    """Each column holds one leaf of every data set: in one array, or in a list if their shapes differ."""

    structure: Any
    columns: list[Any]
    whole: list[bool]  # whether the leaf was given as Python's integers, which may be sizes

    @classmethod
    def of(cls, data: Any) -> "DataSets":
        """Raises `TypeError` or `ValueError` for data that are empty or of the wrong structure."""
        if not isinstance(data, Mapping | tuple | list):
            raise TypeError(f"data must be {_FORMS}, not {type(data).__name__}: for one argument write data=(y,)")
        if not len(data):
            raise ValueError("data is empty: it must hold at least one data set")
        arrays.check_unmasked(data, "data")
        if isinstance(data, list):
            structure, given = _from_list(data)
        else:
            given, structure = jax.tree.flatten(_plain(data), lambda node: isinstance(node, list))
        if not given:
            raise ValueError(f"data holds no arrays: it must be {_FORMS}")
        names = _names(structure)
        columns = [_column(name, column) for name, column in zip(names, given, strict=True)]
        if len(counts := {len(column) for column in columns}) > 1:
            lengths = ", ".join(f"{len(column):,} for {name}" for name, column in zip(names, columns, strict=True))
            raise ValueError(f"every array in data must have a leading axis for the data sets, but there are {lengths}")
        if counts == {0}:
            raise ValueError("data is empty: its leading axis has no data sets")
        return cls(structure, columns, [isinstance(part, list) and type(part[0]) is int for part in given])

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, index: int) -> PyTree:
        pairs = zip(self.columns, self.whole, strict=True)
        return self.structure.unflatten(int(part[index]) if whole else np.asarray(part[index]) for part, whole in pairs)

    @property
    def names(self) -> list[str]:
        return _names(self.structure)

    @functools.cached_property
    def shapes(self) -> list[np.ndarray]:
        """For each column, a row with each data set's shape."""
        return [
            np.array([leaf.shape for leaf in column])
            if isinstance(column, list)
            else np.broadcast_to(np.array(column.shape[1:], int), (len(column), column.ndim - 1))
            for column in self.columns
        ]

    def holding_nan(self, index: int) -> list[str]:
        return [name for name, part in zip(self.names, self.columns, strict=True) if np.isnan(part[index]).any()]


def _names(structure: Any) -> list[str]:
    names = leaf_names(structure.unflatten([0] * structure.num_leaves))
    return [f"data[{name[2:]}]" if name.startswith("x.") else name for name in names]


def _plain(data: Any) -> PyTree:
    """With pandas's objects as arrays, and nested lists left for NumPy."""
    data = arrays.as_arrays(data)
    return jax.tree.map(arrays.as_arrays, dict(data) if isinstance(data, Mapping) else data, is_leaf=_is_list)


def _is_list(node: Any) -> bool:
    return isinstance(node, list)


def _from_list(data: list[Any]) -> tuple[Any, list[list[Any]]]:
    rows: list[list[Any]] = []
    first: Any = None
    for index, one in enumerate(map(_plain, data)):
        if not isinstance(one, dict | tuple):
            raise TypeError(f"data must be {_FORMS}, but data[{index}] is a {type(one).__name__}: write it as (y,)")
        leaves, structure = jax.tree.flatten(one, _is_list)
        if (first := first or structure) != structure:
            raise ValueError(
                f"every data set must have the same structure, but data[0] has {_names(first)}, and data[{index}] has "
                f"{_names(structure)}"
            )
        rows.append(leaves)
    return first, [list(column) for column in zip(*rows, strict=True)]


def _column(name: str, given: Any) -> np.ndarray | list[np.ndarray]:
    parts: Sequence[np.ndarray] = [np.asarray(part) for part in (given if _is_list(given) else [given])]
    for part in parts:
        if part.dtype.kind not in "biuf":
            raise TypeError(f"data must hold real numbers, but {name} holds {part.dtype}: give the model any others")
    if not _is_list(given):
        if not parts[0].ndim:
            raise ValueError(f"{name} has no leading axis for the data sets: give the model what they all share")
        return parts[0]
    if len(ranks := {part.ndim for part in parts}) > 1:
        raise ValueError(f"{name} must have the same number of axes in every data set, but it has {sorted(ranks)}")
    if len({part.shape for part in parts}) < 2:
        return np.array(parts)
    kind = np.result_type(*{part.dtype for part in parts if part.size})
    return [part.astype(kind, copy=False) for part in parts]
