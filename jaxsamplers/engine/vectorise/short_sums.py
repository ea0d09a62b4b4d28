"""Sums and matrix products of a few terms, written out term by term.

Over many lanes, XLA would send each to a library made for long sums, which takes far longer than the
arithmetic. Written out, they fuse with their neighbours.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

_SHORT = 4


def written_out(equation: Any) -> Callable[..., Array] | None:
    """A function that does the work of a jaxpr equation elementwise, if that is a short sum or product."""
    name, params = equation.primitive.name, equation.params

    def is_short(axes: tuple[int, ...]) -> bool:
        return 0 < math.prod(equation.invars[0].aval.shape[axis] for axis in axes) <= _SHORT

    if name == "reduce_sum" and is_short(params["axes"]):
        return lambda array: functools.reduce(operator.add, _terms(array, params["axes"]))
    if name != "dot_general":
        return None
    (left_axes, right_axes), (batch, _) = params["dimension_numbers"]
    dtype = equation.outvars[0].aval.dtype

    def product(left: Array, right: Array) -> Array:
        pairs = zip(_terms(left.astype(dtype), left_axes), _terms(right.astype(dtype), right_axes), strict=True)
        return functools.reduce(operator.add, (a.reshape(a.shape + (1,) * b.ndim) * b for a, b in pairs))

    return product if not batch and is_short(left_axes) else None


def _terms(array: Array, axes: tuple[int, ...]) -> list[Array]:
    """The slices of an array at every index of these axes."""
    places = itertools.product(*(range(jnp.shape(array)[axis]) for axis in axes))
    chosen = [dict(zip(axes, place, strict=True)) for place in places]
    return [jnp.asarray(array)[tuple(at.get(axis, slice(None)) for axis in range(jnp.ndim(array)))] for at in chosen]
