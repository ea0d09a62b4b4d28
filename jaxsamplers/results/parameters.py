"""What a run keeps of `fn` at its draws. For a model, that is its named, constrained parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.tracing import Model, Pinned
from jaxsamplers.base.trees import Layout, PyTree, pytree_dataclass, static

_NUMBERS = 2**20  # in the arrays of one batch of draws
_MOST_VALUES = 2**25  # of a plain `fn` that are kept. Beyond that, its quantiles use fewer draws.

Sites = dict[str, Any]


class Observations(NamedTuple):
    """A model's observed sites. Each function's last argument is the draws as parameters."""

    data: Callable[[Sites], Sites]
    log_likelihood: Callable[[Sites, Sites], Sites]  # these two take the unconstrained draws before that
    predict: Callable[[np.random.Generator, Sites, Sites], Sites]


@dataclasses.dataclass(frozen=True, eq=False)
class Constrain(Model):
    """An `fn` from a position to a model's parameters."""

    dims: dict[str, tuple[str | None, ...]] = dataclasses.field(default_factory=dict)  # of each site's axes
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # labels along each named axis
    plates: dict[str, tuple[str | None, ...]] = dataclasses.field(default_factory=dict)  # dims, for ArviZ alone
    constrained: tuple[str, ...] = ()  # the latent sites whose support has a bound
    improper: tuple[str, ...] = ()  # those whose prior has no finite mass
    observations: Observations | None = None


@pytree_dataclass
class _Held:
    function: Pinned = static()

    def __call__(self, *rows: PyTree) -> PyTree:
        return self.function(*rows)


def over_draws(function: Pinned, *draws: PyTree, most: int = 512) -> PyTree:
    """A function of each draw, in batches of a bounded size."""
    width = max(function.footprint, function.history, Layout.of(function.output).size)
    size = 1 << int(np.clip(_NUMBERS // width, 1, most)).bit_length() - 1
    return in_batches(_Held.__call__, _Held(function), *draws, size=size, hasty=True)


def fields(fn: Pinned | None, draws: PyTree, owners: np.ndarray) -> dict[str, Any]:
    """What an `Estimate` gains from its `fn`."""
    model = fn.function if fn is not None and isinstance(fn.function, Constrain) else None
    found: dict[str, Any] = {"_owners": owners}
    if model is not None:
        labels = {"dims": model.dims, "coords": model.coords, "plates": model.plates, "improper": model.improper}
        found |= {"_labels": labels, "_observations": model.observations}
    if fn is None or not len(owners):
        return found
    if model is not None:
        return found | {"parameters": over_draws(fn, draws)}
    step = len(owners) * Layout.of(fn.output).size // _MOST_VALUES + 1
    return {"_owners": owners[::step], "_values": over_draws(fn, jax.tree.map(lambda leaf: leaf[::step], draws))}
