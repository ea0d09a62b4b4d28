"""Checks of a target's starting points, made before any tuning."""

import jax
import numpy as np

from jaxsamplers.auto.probe import Probe
from jaxsamplers.base.names import element_names
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.targets.target import as_position


def starting_points(layout: Layout, initial_position: PyTree, starts: PyTree) -> np.ndarray:
    """The initial position and then `starts`, as rows."""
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


def check_starts(probe: Probe, starts: np.ndarray) -> None:
    """Every start must be finite and have a finite log-density, and JAX must be able to differentiate that."""
    names = element_names(probe.target.layout.unflatten(starts[0]))
    labels = ["initial_position", *(f"starts[{index}]" for index in range(len(starts) - 1))]
    for row, column in np.argwhere(~np.isfinite(starts))[:1]:
        raise ValueError(f"{labels[row]} must be finite, but {names[column]} is {starts[row, column]}")
    try:
        values, _ = probe.raw(starts)
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError) as error:
        raise TypeError(
            "logdensity must work under jax.grad and jax.vmap, as the fit uses its gradient. "
            f"JAX said: {str(error).splitlines()[0]}"
        ) from error
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"logdensity is {values[row]} at {labels[row]}. Start inside the support, where it is finite, "
            "and check the data for NaN."
        )
