"""A user's function, pinned to what it computes now."""

import dataclasses
import hashlib
import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.trees import Layout, PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Pinned:
    """A function as a static field of a pytree.

    JAX caches compiled code by a function's identity, so a function whose global data has changed would
    get the old answer. The digest covers the traced program and its constants, and makes that a new key.
    """

    function: Callable[..., Any]
    digest: str
    output: PyTree  # shapes and dtypes of the result
    footprint: int  # elements in the largest intermediate array

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        # A callable object's own == may compare arrays. A bound method is new at each look-up, but compares well.
        return (
            isinstance(other, Pinned)
            and self.digest == other.digest
            and (
                self.function is other.function or (inspect.ismethod(self.function) and self.function == other.function)
            )
            and Layout.of(self.output) == Layout.of(other.output)  # a trace does not hold the result's names
        )


def pin(function: Callable[..., Any], *example: PyTree) -> Pinned:
    """Trace `function` once at arguments shaped like `example`."""
    # The lambda is new each time, which steps round JAX's cache of traces.
    traced, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(traced)).encode())
    footprint = _survey(traced, digest)
    return Pinned(function, digest.hexdigest(), output, footprint)


def _survey(program: Any, digest: Any) -> int:
    """Hash the constants of a jaxpr and of those inside it, and return the size of its largest array."""
    constants = list(getattr(program, "consts", ()))
    largest = 1
    for equation in getattr(program, "jaxpr", program).eqns:
        constants += [source.val for source in equation.invars if hasattr(source, "val")]
        sizes = [math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars]
        inner = [part for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns")]
        largest = max(largest, *sizes, *(_survey(part, digest) for part in inner), 1)
    for constant in constants:
        if isinstance(constant, jax.core.Tracer):
            continue
        if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return largest
