"""Running a function on rows that were padded, as if they had not been.

The function is traced at two numbers of rows. An axis whose length differs between the traces runs over the rows, and
its padding is left out of every sum, product and scan along it. A number that differs, as `len(y)` does, is taken to be
linear in the rows. Any other way of mixing rows is refused, as in a sort. A caller must still compare the result with
the function itself, since two traces do not show how it would treat every length.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxsamplers.base import jaxprs
from jaxsamplers.base.trees import PyTree, select

_NEUTRAL = {"reduce_sum": 0, "reduce_prod": 1, "reduce_and": 1, "reduce_or": 0}
#: Each row of the result comes from the same row of the operands, or from earlier ones.
_ROW_BY_ROW = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt ceil "
    "clamp convert_element_type copy cos cosh digamma div dynamic_slice eq erf erf_inv erfc exp exp2 expm1 floor "
    "gather ge gt igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter "
    "not or polygamma pow regularized_incomplete_beta rem round rsqrt select_n sign sin sinh sqrt square squeeze "
    "stack stop_gradient sub tan tanh transpose xor".split()
)


class UnpaddableError(ValueError):
    """The function does other things for another number of rows."""


def masked(
    function: Callable[..., PyTree], args: PyTree, longer: Callable[..., PyTree], shapes: PyTree, padding: Any
) -> PyTree:
    """`function(*args)`, without the last `padding` rows. `longer`, on those `shapes`, has one more row."""
    (first, output), (second, _) = jaxprs.traced(function, *args), jaxprs.traced(longer, *shapes)
    return jax.tree.unflatten(jax.tree.structure(output), _run(first, second, jax.tree.leaves(args), padding))


def _run(first: Any, second: Any, inputs: list[Any], padding: Any) -> list[Any]:
    ours, theirs = (getattr(program, "jaxpr", program) for program in (first, second))
    if [equation.primitive for equation in ours.eqns] != [equation.primitive for equation in theirs.eqns]:
        raise UnpaddableError("its operations depend on the number of rows")
    for own, other in zip(getattr(first, "consts", ()), getattr(second, "consts", ()), strict=True):
        if np.shape(own) != np.shape(other) and not np.array_equal(
            own, np.asarray(other)[tuple(map(slice, own.shape))]
        ):
            raise UnpaddableError("an array that it makes from the number of rows changes throughout")
    known = dict(zip(ours.constvars, getattr(first, "consts", ()), strict=True))
    known.update(zip(ours.invars, inputs, strict=True))

    def read(own: Any, other: Any) -> Any:
        if not isinstance(own, Literal):
            return known[own]
        value = jaxprs.value_of(own)
        if not isinstance(other, Literal) or np.array_equal(value, other.val, equal_nan=value.dtype.kind == "f"):
            return value
        return (value - padding * (other.val - value)).astype(value.dtype)

    for own, other in zip(ours.eqns, theirs.eqns, strict=True):
        operands = list(itertools.starmap(read, zip(own.invars, other.invars, strict=True)))
        known.update(zip(own.outvars, _apply(own, other, operands, padding), strict=True))
    return list(itertools.starmap(read, zip(ours.outvars, theirs.outvars, strict=True)))


def _growth(own: Any, other: Any) -> np.ndarray:
    """Of each axis of a variable, with one more row."""
    return np.subtract(getattr(other.aval, "shape", ()), getattr(own.aval, "shape", ())).astype(int)


def _keeps_rows_apart(own: Any, growths: list[np.ndarray]) -> bool:
    """Whether the real rows of the result come first, and owe nothing to the padding."""
    name, params, first = own.primitive.name, own.params, growths[0]
    if name == "concatenate":
        return not any(growth[params["dimension"]] for growth in growths[:-1])
    if name == "reshape":  # Whatever comes before the rows' axis must stay before it.
        before = math.prod(own.invars[0].aval.shape[: first.argmax()])
        return np.count_nonzero(first) == 1 and before in np.cumprod([1, *own.outvars[0].aval.shape[:-1]])
    if name.startswith("cum"):
        return not (params["reverse"] and first[params["axis"]])
    if name in ("argmax", "argmin", "split"):
        return not first[list(params.get("axes", [params.get("axis")]))].any()
    if name in ("cholesky", "triangular_solve"):
        return not first[-2:].any()
    return name in _ROW_BY_ROW


def _is_elementwise(program: Any) -> bool:
    return all(
        _is_elementwise(inner) if (inner := jaxprs.callee(equation)) else equation.primitive.name in _ROW_BY_ROW
        for equation in getattr(program, "jaxpr", program).eqns
    )


def _apply(own: Any, other: Any, operands: list[Any], padding: Any) -> list[Any]:
    name, params = own.primitive.name, own.params
    growths = list(itertools.starmap(_growth, zip(own.invars, other.invars, strict=True)))

    def blank(index: int, axes: Iterable[int], neutral: Any = 0) -> None:
        aval = own.invars[index].aval
        for axis in axes:
            if each := int(growths[index][axis]):
                real = jax.lax.broadcasted_iota(np.int32, aval.shape, axis) < aval.shape[axis] - each * padding
                operands[index] = jnp.where(real, operands[index], np.asarray(neutral, aval.dtype))

    if (inner := jaxprs.callee(own)) is not None:
        if not (name.startswith("custom") and _is_elementwise(inner)):  # Such a one keeps its own derivative.
            return _run(inner, jaxprs.callee(other), operands, padding)
    elif name == "scan":
        return _scan(own, other, operands, padding)
    elif not any(growth.any() for growth in growths):
        pass
    elif name in _NEUTRAL:
        blank(0, params["axes"], _NEUTRAL[name])
    elif name in ("reduce_max", "reduce_min"):
        limits = (np.finfo if (dtype := own.invars[0].aval.dtype).kind == "f" else np.iinfo)(dtype)
        blank(0, params["axes"], limits.min if name == "reduce_max" else limits.max)
    elif name == "dot_general":
        blank(0, params["dimension_numbers"][0][0])
    elif name == "scatter-add":
        blank(2, range(own.invars[2].aval.ndim))
    elif name == "slice" and not np.any(growths[0] * (np.array(params["strides"] or 1) - 1)):
        # One that counts from the end starts that much sooner.
        if any(moves := np.subtract(other.params["start_indices"], params["start_indices"]).tolist()):
            starts = [
                jnp.int32(start - move * padding) for start, move in zip(params["start_indices"], moves, strict=True)
            ]
            return [jax.lax.dynamic_slice(operands[0], starts, own.outvars[0].aval.shape)]
    elif not _keeps_rows_apart(own, growths):
        raise UnpaddableError(f"its {name} mixes the rows")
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
