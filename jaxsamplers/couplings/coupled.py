"""What every coupling returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsamplers.base import checks
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import PyTree


class Coupled(NamedTuple):
    """One draw from each of two laws.

    Attributes:
        first, second: the draws.
        met: whether they are the same draw. Then they are equal bit for bit.
        valid: false if a loop reached its cap or a bound was broken, and then the draws are NaN. That
            can be seen only under `jit` or `vmap`: elsewhere it raises `SamplingError`.
    """

    first: PyTree
    second: PyTree
    met: Any
    valid: Any = True


def checked(first: PyTree, second: PyTree, met: Any, valid: Any, message: str) -> Coupled:
    """Report a failure as an error where that is possible, and otherwise spoil the draws."""
    if not checks.is_traced(valid) and not valid:
        raise SamplingError(message)

    def spoil(leaf: Any) -> Any:
        return jnp.where(valid, leaf, jnp.nan) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return Coupled(jax.tree.map(spoil, first), jax.tree.map(spoil, second), met & valid, valid)
