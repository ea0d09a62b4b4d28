"""Sums and matrix products of a few terms, written out term by term.

Over many lanes, XLA would send each to a library made for long sums, which takes far longer than the
arithmetic. Written out, they fuse with their neighbours.
"""

import functools
import itertools
import math
import operator
from typing import Any

import jax
from jax import Array, lax

from jaxsamplers.base.trees import float_dtype
from jaxsamplers.engine.vectorise.products import is_real_product

_SHORT = 4


def written_out(equation: Any) -> Any:
    """A closed jaxpr that does the work of an equation elementwise, if that is a short sum or product. Or else None."""
    name, params = equation.primitive.name, equation.params
    if name == "reduce_sum" and equation.outvars[0].aval.dtype.itemsize >= 4:  # a shorter type may add up in a longer
        axes = [params["axes"]]
    elif is_real_product(equation) and not params["dimension_numbers"][1][0]:
        axes = params["dimension_numbers"][0]
    else:
        return None
    if not 0 < math.prod(equation.invars[0].aval.shape[axis] for axis in axes[0]) <= _SHORT:
        return None
    shapes = tuple(jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars)
    return _traced(tuple(map(tuple, axes)), equation.outvars[0].aval.dtype, shapes, float_dtype())


@functools.lru_cache(maxsize=256)
def _traced(axes: tuple[tuple[int, ...], ...], dtype: Any, shapes: tuple[Any, ...], _precision: Any) -> Any:
    def total(*arrays: Array) -> Array:
        factors = [_terms(lax.convert_element_type(array, dtype), own) for array, own in zip(arrays, axes, strict=True)]
        return functools.reduce(operator.add, (functools.reduce(_outer, each) for each in zip(*factors, strict=True)))

    return jax.make_jaxpr(total)(*shapes)


def _outer(left: Array, right: Array) -> Array:
    return left.reshape(left.shape + (1,) * right.ndim) * right


def _terms(array: Array, axes: tuple[int, ...]) -> list[Array]:
    """The slices of an array at every index of these axes."""
    terms = []
    for place in itertools.product(*(range(array.shape[axis]) for axis in axes)):
        starts, limits = [0] * array.ndim, list(array.shape)
        for axis, index in zip(axes, place, strict=True):
            starts[axis], limits[axis] = index, index + 1
        terms.append(lax.squeeze(lax.slice(array, starts, limits), axes))
    return terms
