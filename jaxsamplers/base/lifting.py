"""Passing a model's data to compiled code as arguments, so that one program serves every data set of one shape.

A traced function is compared by its data too, so any `jit` that is given one is safe, and compiles afresh. Only what
goes through `lift` and `lower` shares.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax

from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import PyTree, float_dtype, is_ours

_TRACES = itertools.count()


def _rewritten(tree: PyTree, change: Callable[[TracedFunction], TracedFunction]) -> PyTree:
    def with_companion(function: TracedFunction) -> TracedFunction:
        companion = function.companion and with_companion(function.companion)
        return dataclasses.replace(change(function) if function.shares else function, companion=companion)

    def visit(node: Any) -> Any:
        if isinstance(node, TracedFunction):
            return with_companion(node)
        if not is_ours(node):
            return node
        fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return type(node)(**{name: _rewritten(value, change) for name, value in fields.items()})

    return jax.tree.map(visit, tree, is_leaf=is_ours)


def any_unoptimised(structure: Any) -> bool:
    """Whether a tree of this structure holds a function that is marked as `unoptimised`."""
    _, fixed = structure.node_data() or (None, ())
    own = isinstance(fixed, tuple) and any(isinstance(field, TracedFunction) and field.unoptimised for field in fixed)
    return own or any(map(any_unoptimised, structure.children()))


@functools.lru_cache(maxsize=32)
def _lifted(structure: Any, *_: Any) -> tuple[Any, dict[str, Any]]:
    names: dict[str, str] = {}
    constants = {}

    def take(function: TracedFunction) -> TracedFunction:
        assert function.replay is not None
        name = names.setdefault(function.digest, f"{len(names)}/{function.replay.shared}")
        constants[name] = function.replay.constants
        return dataclasses.replace(function, digest=name, reals=(), replay=function.replay._replace(constants=None))

    bare = _rewritten(structure.unflatten([0] * structure.num_leaves), take)
    return (jax.tree.structure(bare) if constants else structure), constants


def lift(tree: PyTree) -> tuple[Any, tuple[list[Any], dict[str, Any]]]:
    """A structure that does not depend on any model's data, and the arrays that make the tree from it."""
    leaves, structure = jax.tree.flatten(tree)
    # Only the hash tells a user's dataclasses apart.
    bare, constants = _lifted(structure, hash(structure), float_dtype())
    return bare, (leaves, constants)


def lower(structure: Any, arrays: tuple[list[Any], dict[str, Any]]) -> PyTree:
    """The inverse, inside a trace."""
    leaves, constants = arrays

    def give(function: TracedFunction) -> TracedFunction:
        assert function.replay is not None
        replay = function.replay._replace(constants=constants[function.digest])
        # It now holds this trace's values, so an inner `jit` must never take it for another's.
        return dataclasses.replace(function, digest=f"{function.digest}/{trace}", replay=replay)

    tree, trace = structure.unflatten(leaves), next(_TRACES)
    return _rewritten(tree, give) if constants else tree
