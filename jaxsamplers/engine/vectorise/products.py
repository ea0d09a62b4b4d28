"""A matrix that all lanes share, times each lane's vector, in the forms that a CPU runs fastest."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_WIDE = 16  # lanes, which repay the copying of a matrix


def for_the_library(terms: int) -> bool:
    """Whether XLA hands a sum of this many terms, over all the lanes, to a library made for long ones."""
    return terms >= 4096 and jax.default_backend() == "cpu"


def shared_product(equation: Any, matrix: Array, vectors: Array) -> Array | None:
    """The result of a `dot_general`, with the lanes last as in `vectors`. None if XLA's own will do as well."""
    (left, right), (batch, _) = equation.params["dimension_numbers"]
    plain = not batch and len(left) == 1 and jnp.ndim(matrix) == vectors.ndim == 2 and jnp.size(matrix)
    if not (
        plain and matrix.dtype == vectors.dtype == equation.outvars[0].aval.dtype and jax.default_backend() == "cpu"
    ):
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
