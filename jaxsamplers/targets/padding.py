"""Running a function on rows that were padded, as if they had not been.

The function is traced at two numbers of rows. An axis whose length differs between the traces runs over the rows, and
its padding is left out of every sum, product and scan along it. A number that differs, as `len(y)` does, is taken to be
linear in the rows. That serves most models and not all, so a caller must compare the result with the function itself.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxsamplers.base import jaxprs
from jaxsamplers.base.trees import PyTree, select

_NEUTRAL = {"reduce_sum": 0, "reduce_prod": 1}


class UnpaddableError(ValueError):
    """The function does other things for another number of rows."""


def masked(
    function: Callable[..., PyTree], args: PyTree, longer: Callable[..., PyTree], shapes: PyTree, padding: Any
) -> PyTree:
    """`function(*args)`, without the last `padding` rows. `longer`, on those `shapes`, is the same with one more row."""
    (first, output), (second, _) = jaxprs.traced(function, *args), jaxprs.traced(longer, *shapes)
    return jax.tree.unflatten(jax.tree.structure(output), _run(first, second, jax.tree.leaves(args), padding))


def _run(first: Any, second: Any, inputs: list[Any], padding: Any) -> list[Any]:
    ours, theirs = (getattr(program, "jaxpr", program) for program in (first, second))
    if [equation.primitive for equation in ours.eqns] != [equation.primitive for equation in theirs.eqns]:
        raise UnpaddableError("its operations depend on the number of rows")
    known = dict(zip(ours.constvars, getattr(first, "consts", ()), strict=True))
    known.update(zip(ours.invars, inputs, strict=True))

    def read(own: Any, other: Any) -> Any:
        if not isinstance(own, Literal):
            return known[own]
        value = np.asarray(own.val, own.aval.dtype)
        if not isinstance(other, Literal) or np.array_equal(value, other.val, equal_nan=value.dtype.kind == "f"):
            return value
        return (value - padding * (other.val - value)).astype(value.dtype)

    for own, other in zip(ours.eqns, theirs.eqns, strict=True):
        operands = list(itertools.starmap(read, zip(own.invars, other.invars, strict=True)))
        known.update(zip(own.outvars, _apply(own, other, operands, padding), strict=True))
    return list(itertools.starmap(read, zip(ours.outvars, theirs.outvars, strict=True)))


def _apply(own: Any, other: Any, operands: list[Any], padding: Any) -> list[Any]:
    name, params = own.primitive.name, own.params

    def blank(index: int, axes: Iterable[int], neutral: int = 0) -> None:
        shape, longer = (equation.invars[index].aval.shape for equation in (own, other))
        for axis in axes:
            if each := longer[axis] - shape[axis]:
                real = jax.lax.broadcasted_iota(np.int32, shape, axis) < shape[axis] - each * padding
                operands[index] = jnp.where(real, operands[index], np.asarray(neutral, own.invars[index].aval.dtype))

    if (inner := jaxprs.callee(own)) is not None and not name.startswith("custom"):
        return _run(inner, jaxprs.callee(other), operands, padding)
    if name == "scan":
        return _scan(own, other, operands, padding)
    if name in _NEUTRAL:
        blank(0, params["axes"], _NEUTRAL[name])
    elif name == "dot_general":
        blank(0, params["dimension_numbers"][0][0])
    elif name == "scatter-add":
        blank(2, range(own.invars[2].aval.ndim))
    return jaxprs.bind(own, *operands)


def _scan(own: Any, other: Any, operands: list[Any], padding: Any) -> list[Any]:
    """Turns over the padding leave the carry as it is."""
    (constants, carry, sequences), length = jaxprs.scan_operands(own, operands), own.params["length"]
    body = functools.partial(_run, own.params["jaxpr"], other.params["jaxpr"], padding=padding)

    def turn(old: list[Any], items: tuple[Any, list[Any]]) -> tuple[list[Any], list[Any]]:
        results = body([*constants, *old, *items[1]])
        return select(items[0], results[: len(old)], old), results[len(old) :]

    real = jnp.arange(length) < length - (other.params["length"] - length) * padding
    last, stacked = jax.lax.scan(turn, list(carry), (real, list(sequences)), reverse=own.params["reverse"])
    return [*last, *stacked]
