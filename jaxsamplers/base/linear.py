"""A scale is a square root S of a covariance S Sᵀ: None (the identity), a scalar, a diagonal or a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def apply(scale: Any, vector: Any) -> Any:
    """S v, at full precision: accelerators otherwise round matrix products to fewer bits."""
    if scale is None:
        return vector
    if jnp.ndim(scale) < 2:
        return scale * vector
    return jnp.matmul(scale, vector, precision=jax.lax.Precision.HIGHEST)


def apply_transpose(scale: Any, vector: Any) -> Any:
    """Sᵀ v."""
    return apply(None if scale is None else jnp.transpose(scale), vector)


def triangular(*roots: np.ndarray) -> np.ndarray:
    """A lower-triangular root of Σ S Sᵀ, on the host. It never squares, so thin directions survive."""
    return np.asarray(np.linalg.qr(np.hstack(roots).T, mode="r")).T
