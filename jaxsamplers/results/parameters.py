"""What a run keeps of `fn` at its draws. For a model, that is its named, constrained parameters."""

import dataclasses
import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.compiling import in_batches
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.tracing import Model, TracedFunction
from jaxsamplers.base.trees import Layout, PyTree, pytree_dataclass, static

_NUMBERS = 2**20  # in the arrays of one batch of draws
_MOST_VALUES = 2**25  # of a plain `fn` that are kept. Beyond that, its quantiles use fewer draws.
_MOST_KEPT = 2**23  # of a model's deterministic variables, over all draws. Larger ones are computed when asked for.

Sites = dict[str, Any]
Groups = dict[str, Sites]  # by ArviZ's names, such as "log_likelihood"
#: From random numbers, the draws, their free variables and the names of the groups that are wanted. Its "posterior"
#: holds only what the draws do not: the discrete variables, and whatever depends on them.
Report = Callable[[np.random.Generator, Sites, Sites, Collection[str]], Groups]


@dataclasses.dataclass(frozen=True, eq=False)
class Constrain(Model):
    """An `fn` from a position to a model's parameters.

    `labels` are saved with a result, and each may be absent:

        order: the free variables as the model has them, and then the deterministic ones.
        dims, coords, indexes: the names of each variable's axes, and the labels along each (`results/coordinates.py`).
        plates: more dims, for ArviZ alone.
        improper, unnormalised: the variables whose priors have no finite mass, and why others' is not 1.
        notes: for the foot of the table.
        constants: the data that the priors depend on.
    """

    free: tuple[str, ...] = ()  # the latent variables among its results
    constrained: tuple[str, ...] = ()  # those whose support has a bound
    labels: dict[str, Any] = dataclasses.field(default_factory=dict)
    report: Callable[[Sites], Report] | None = None  # Given one position, it keeps the model's data as they are then.
    summed: bool = False  # the model has discrete variables, which its results leave out


@pytree_dataclass
class _Held:
    function: TracedFunction = static()

    def __call__(self, *rows: PyTree) -> PyTree:
        return self.function(*rows)


def batch_size(function: TracedFunction, most: int = 512) -> int:
    """The draws that `over_draws` takes at once: a power of 2."""
    width = max(function.footprint, function.history, Layout.of(function.output).size)
    return 1 << int(np.clip(_NUMBERS // width, 1, min(most, 512))).bit_length() - 1


def over_draws(function: TracedFunction, *draws: PyTree, most: int = 512) -> PyTree:
    """A function of each draw, in batches of a bounded size."""
    return in_batches(_Held.__call__, _Held(function), *draws, size=batch_size(function, most), hasty=True)


def collected(
    function: Callable[..., PyTree], size: int, *rows: PyTree, report: Callable[[int, int], None] | None = None
) -> PyTree:
    """`function` of `size` rows at a time, written into arrays that are made once."""
    count = len(jax.tree.leaves(rows)[0])
    whole: list[np.ndarray] = []
    for first in range(0, count, size):
        part = slice(first, min(first + size, count))
        leaves, structure = jax.tree.flatten(function(*jax.tree.map(operator.itemgetter(part), rows)))
        whole = whole or [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for index, leaf in enumerate(leaves):
            whole[index] = whole[index].astype(np.result_type(whole[index], leaf), copy=False)
            whole[index][part] = leaf
        if report is not None:
            report(part.stop, count)
    return jax.tree.unflatten(structure, whole)


def in_precision_of(draws: PyTree) -> Any:
    """A context. A run may have had a precision of its own."""
    return jax.enable_x64(jax.tree.leaves(draws)[0].dtype == np.float64)


def of_batches(fn: TracedFunction, draws: PyTree, keep: Callable[[Sites], PyTree]) -> PyTree:
    """What `keep` takes from `fn` of each batch of draws. No more than a batch of the rest is ever held."""
    with conventions(), in_precision_of(draws):
        return collected(lambda part: keep(over_draws(fn, part)), batch_size(fn), draws)


def fields(fn: TracedFunction | None, draws: PyTree, owners: np.ndarray) -> dict[str, Any]:
    """What an `Estimate` gains from its `fn`."""
    model = fn.function if fn is not None and isinstance(fn.function, Constrain) else None
    found: dict[str, Any] = {"_owners": owners, "_labels": {} if model is None else model.labels}
    if fn is None or not len(owners):
        return found
    if model is None:
        step = len(owners) * Layout.of(fn.output).size // _MOST_VALUES + 1
        return {"_owners": owners[::step], "_values": over_draws(fn, jax.tree.map(lambda leaf: leaf[::step], draws))}
    sizes = {name: leaf.size for name, leaf in fn.output.items() if name not in model.free}
    smallest = sorted(sizes, key=sizes.__getitem__)
    late = {
        name
        for name, total in zip(smallest, np.cumsum(sorted(sizes.values())), strict=True)
        if total * len(owners) > _MOST_KEPT
    }
    return found | {
        "_parameters": of_batches(fn, draws, lambda sites: {name: sites[name] for name in sites if name not in late}),
        "_deferred": fn if late else None,
        "_report": model.report and model.report(jax.tree.map(lambda leaf: leaf[0], draws)),
        "_discrete": None if model.summed else {},
    }
