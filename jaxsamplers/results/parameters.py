"""Models whose positions are only a means: what their users want are named, constrained parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.tracing import Pinned
from jaxsamplers.base.trees import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Constrain:
    """An `fn` from a position to a model's parameters. A run that averages one also applies it to its draws."""

    function: Callable[[PyTree], dict[str, Any]]
    dims: dict[str, tuple[str | None, ...]] = dataclasses.field(default_factory=dict)  # of each parameter's axes
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # labels along each named axis

    def __call__(self, position: PyTree) -> dict[str, Any]:
        return self.function(position)


def _over_draws(fn: Partial, draws: PyTree) -> dict[str, Any]:
    return jax.vmap(fn)(draws)


def fields(fn: Any, draws: PyTree) -> dict[str, Any]:
    """What an `Estimate` gains from its `fn`: nothing, unless that is a `Constrain`."""
    if not (isinstance(fn, Pinned) and isinstance(fn.function, Constrain) and len(jax.tree.leaves(draws)[0])):
        return {}
    labels = {"dims": fn.function.dims, "coords": fn.function.coords}
    return {"parameters": jax.device_get(compiled(_over_draws)(Partial(fn), draws)), "_labels": labels}
