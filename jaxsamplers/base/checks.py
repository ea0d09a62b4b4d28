"""Checks of arguments. Traced values pass unchecked, so that builders work under `jit`."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

#: Counts are int32 on the device, with room to hand out a last round of lanes.
MAX_COUNT = 2**31 - 2**24


def is_traced(value: Any) -> bool:
    """Whether any leaf of `value` is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_staging() -> bool:
    """Whether this call is inside a `jit`, a `vmap` or another transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def on_the_host(name: str) -> None:
    """Refuse a call, of a function that steers compiled loops from Python, from inside a transformation."""
    if is_staging():
        raise TypeError(
            f"{name} runs its own compiled loop from the host, so call it outside jit, vmap and grad. For several keys "
            "or data sets write a Python loop, which compiles once. A sampler's init and step do work under jit."
        )


def count(name: str, value: Any, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    """Return `value` as an int. A whole float such as 1e5 is accepted."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not {value!r}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}")
    if number > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {number:,}")
    return number


def finite(name: str, value: Any) -> Any:
    """Return a finite real scalar as a float."""
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not np.isfinite(array):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(array)


def positive(name: str, value: Any) -> Any:
    """Return a finite, positive scalar as a float."""
    value = finite(name, value)
    if not is_traced(value) and value <= 0:
        raise ValueError(f"{name} must be positive, not {value:g}")
    return value


def function(name: str, value: Any) -> Callable[..., Any]:
    """Return `value` if it can be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}")
    return value


def key(value: Any) -> jax.Array:
    """Return one typed random key, from a typed or a legacy one."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if value.shape:
            raise ValueError(f"key must be one random key, not an array of them with shape {value.shape}")
        return value
    if dtype == np.uint32 and value.shape in ((2,), (4,)):
        return jax.random.wrap_key_data(value, impl="threefry2x32" if value.shape == (2,) else "rbg")
    raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {value!r}")
