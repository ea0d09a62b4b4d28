"""The settings under which the library traces code. They are scoped, so no global one changes."""

import contextlib
from collections.abc import Iterator

import jax


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Left at the default, a matrix product is rounded to TF32 on a GPU and to bfloat16 on a TPU."""
    return jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")


@contextlib.contextmanager
def conventions() -> Iterator[None]:
    """Full precision, and NumPy's promotion of ranks and types, whatever the caller has chosen for its own code."""
    with full_precision(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
