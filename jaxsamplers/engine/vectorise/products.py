"""A matrix that all lanes share, times each lane's vector, in the forms that a CPU runs fastest."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_WIDE = 16  # lanes, which repay the copying of a matrix


def for_the_library(terms: int) -> bool:
    """Whether XLA hands a sum of this many terms, over all the lanes, to a library made for long ones."""
    return terms >= 4096


def is_real_product(equation: Any) -> bool:
    """Whether it is a `dot_general` all in float32 or all in float64. Other types do not add up as `jnp.sum` does."""
    if equation.primitive.name != "dot_general":
        return False
    return {var.aval.dtype.name for var in (*equation.invars, *equation.outvars)} in ({"float32"}, {"float64"})


def shared_product(equation: Any, matrix: Array, vectors: Array) -> Array | None:
    """The result of a `dot_general`, with the lanes last as in `vectors`. None if XLA's own will do as well."""
    (left, right), (batch, _) = equation.params["dimension_numbers"]
    if batch or not (len(left) == 1 and jnp.ndim(matrix) == vectors.ndim == 2 and jnp.size(matrix)):
        return None
    (axis,), lanes = left if len(equation.invars[0].aval.shape) == 2 else right, vectors.shape[1]
    if not for_the_library(matrix.size * lanes):
        terms = jnp.moveaxis(matrix, axis, 0)[:, :, None] * lax.optimization_barrier(vectors)[:, None]
        return lax.optimization_barrier(terms.sum(axis=0))
    if axis == 0 and lanes >= _WIDE:  # as in a gradient. XLA would use a slower library than for the copy.
        return jnp.matmul(
            lax.optimization_barrier(jnp.transpose(matrix)), vectors, precision=equation.params["precision"]
        )
    return None
