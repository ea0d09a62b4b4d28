"""Whether a compiled program that calls back to one Python function may stand in for one that calls another."""

import dataclasses
import functools
import numbers
import types
from typing import Any

import jax
import numpy as np

_IMMUTABLE = (numbers.Number, str, bytes, np.dtype, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)
_DEEPEST = 12  # closures within closures. Those that refer to themselves have no end, and count as different.


def _parts(value: Any) -> tuple[Any, ...] | None:
    """All that a value's behaviour depends on. None if it has a state of its own, which could change."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, value.__globals__, value.__closure__, defaults
    if isinstance(value, types.CellType):
        try:
            return (value.cell_contents,)
        except ValueError:  # it is empty
            return None
    if dataclasses.is_dataclass(value) and "__setattr__" in vars(type(value)):  # it is frozen
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def interchangeable(first: Any, second: Any, depth: int = _DEEPEST) -> bool:
    """Whether two callables are the same code over the same objects, as a lambda is each time that it is made.

    >>> def scaled(data): return lambda x: x * data
    >>> data = np.ones(2)
    >>> interchangeable(scaled(data), scaled(data)), interchangeable(scaled(data), scaled(2 * data))
    (True, False)
    """
    if first is second:
        return True
    if type(first) is not type(second) or not depth:
        return False
    if isinstance(first, _IMMUTABLE):
        return bool(first == second)
    ours, theirs = _parts(first), _parts(second)
    if ours is None or theirs is None or len(ours) != len(theirs):
        return False
    return all(interchangeable(one, other, depth - 1) for one, other in zip(ours, theirs, strict=True))
