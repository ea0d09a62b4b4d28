"""Checks of a target's starting points, made before any tuning."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.targets.target import as_position

_MOST_STARTS = 2**20


def num_starts(value: int | None) -> int | None:
    """Check that argument."""
    return None if value is None else checks.count("num_starts", value, maximum=_MOST_STARTS)


def _label(row: int) -> str:
    return f"starts[{row - 1}]" if row else "initial_position"


def starting_points(layout: Layout, initial_position: PyTree, starts: PyTree) -> np.ndarray:
    """The initial position and then `starts`, as finite rows."""
    rows = _rows(layout, initial_position, starts)
    for row, column in np.argwhere(~np.isfinite(rows))[:1]:
        raise ValueError(
            f"{_label(row)} must be finite, but {element_names(initial_position)[column]} is {rows[row, column]}"
        )
    return rows


def _rows(layout: Layout, initial_position: PyTree, starts: PyTree) -> np.ndarray:
    rows = layout.flatten(initial_position)[None].astype(np.float64)
    if starts is None:
        return rows
    try:
        leaves = [as_position(np.asarray(leaf), "starts") for leaf in layout.treedef.flatten_up_to(starts)]
    except ValueError as error:
        raise ValueError(f"starts must be shaped like initial_position, with a leading axis added: {error}") from None
    count = leaves[0].shape[:1]
    if not count or any(leaf.shape != count + shape for leaf, shape in zip(leaves, layout.shapes, strict=True)):
        raise ValueError(
            "starts must be shaped like initial_position, with a leading axis added, but its shapes are "
            f"{[leaf.shape for leaf in leaves]} against {list(layout.shapes)}"
        )
    return np.concatenate([rows, np.concatenate([leaf.reshape(*count, -1) for leaf in leaves], axis=1)])


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """Put round the first evaluation of the gradient."""
    try:
        yield
    except SamplingError:
        raise
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError) as error:
        raise TypeError(
            "The log-density must work under jax.grad and jax.vmap, as the fit uses its gradient. "
            f"JAX said: {str(error).splitlines()[0]}"
        ) from error


def check_logdensities(values: np.ndarray) -> None:
    """Every start must have a finite log-density."""
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"logdensity is {values[row]} at {_label(row)}. Start inside the support, where it is finite, "
            "and check the data for NaN."
        )
