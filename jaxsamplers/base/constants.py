"""The values in a trace that its constants decide. Each is computed when it is first asked for, on the host."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsamplers.base import jaxprs

#: A function that gives the value, or None if it is not known.
Constant: TypeAlias = Callable[[], np.ndarray] | None

_UFUNCS: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "max": np.maximum, "min": np.minimum}
_UFUNCS |= {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal}
_UFUNCS |= {"ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "neg": np.negative}


def of(value: Any) -> Constant:
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
        return None
    return lambda: np.asarray(value)


def through(equation: Any, operands: list[Constant]) -> list[Constant]:
    """The results of an equation."""
    known = [operand for operand in operands if operand is not None]
    opaque = any(jax.dtypes.issubdtype(getattr(v.aval, "dtype", float), jax.dtypes.extended) for v in equation.outvars)
    if len(known) < len(operands) or equation.effects or opaque:
        return [None] * len(equation.outvars)
    results = functools.cache(lambda: evaluate(equation, [operand() for operand in known]))
    return [functools.partial(lambda index: results()[index], index) for index in range(len(equation.outvars))]


def evaluate(equation: Any, arrays: list[np.ndarray], **changes: Any) -> list[np.ndarray]:
    """The commonest primitives are left to NumPy, since JAX would compile each."""
    name, params = equation.primitive.name, equation.params
    shape = getattr(equation.outvars[0].aval, "shape", ())
    with np.errstate(all="ignore"):
        if name in _UFUNCS:
            return [np.asarray(_UFUNCS[name](*arrays))]
        if name == "convert_element_type":
            return [np.asarray(arrays[0]).astype(params["new_dtype"])]
    if name == "select_n":
        return [np.asarray(np.choose(arrays[0].astype(int), arrays[1:]))]
    if name == "broadcast_in_dim":
        added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(arrays[0], added), shape)]
    if name in ("squeeze", "copy", "device_put") or (name == "reshape" and params["dimensions"] is None):
        return [np.reshape(array, result.aval.shape) for array, result in zip(arrays, equation.outvars, strict=True)]
    if name == "concatenate":
        return [np.concatenate(arrays, params["dimension"])]
    if name == "slice":
        strides = params["strides"] or [None] * len(shape)
        return [arrays[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    with jax.core.eval_context():
        return list(map(np.asarray, jaxprs.bind(equation, *arrays, **changes)))
