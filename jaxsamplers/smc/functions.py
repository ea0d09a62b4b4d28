"""A user's simulators and potentials, checked once and bound to their data."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, float_dtype, pytree_dataclass, static
from jaxsamplers.smc import keys
from jaxsamplers.targets.data import with_args


@pytree_dataclass
class Bound:
    """`function(*inputs, *args)`, with the leaves of its result cast to fixed dtypes."""

    function: TracedFunction = static()
    dtypes: tuple[np.dtype, ...] = static()
    unrolled: bool = static()  # its first input is a key, which may use the unrolled cipher
    args: tuple[Any, ...]

    def __call__(self, first: Any, *rest: Any) -> PyTree:
        result = self.function(keys.unrolled(first) if self.unrolled else first, *rest, *self.args)
        leaves, treedef = jax.tree.flatten(result)
        return jax.tree.unflatten(treedef, map(jnp.asarray, leaves, self.dtypes))

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        leaves, treedef = jax.tree.flatten(self.function.output)
        return jax.tree.unflatten(treedef, map(jax.ShapeDtypeStruct, (leaf.shape for leaf in leaves), self.dtypes))

    @property
    def footprint(self) -> int:
        return self.function.footprint

    def cast(self, like: PyTree) -> "Bound":
        """The same function, giving the dtypes of `like`."""
        return dataclasses.replace(self, dtypes=_dtypes(like))


def _dtypes(tree: PyTree) -> tuple[np.dtype, ...]:
    return tuple(leaf.dtype for leaf in jax.tree.leaves(tree))


def bind(name: str, function: Callable[..., Any], *inputs: PyTree, args: Any) -> Bound:
    """Trace a function at inputs of these shapes."""
    try:
        traced_fn, args = with_args(
            lambda arrays: trace_function(checks.function(name, function), *inputs, *arrays), args
        )
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: write it with jax.numpy, use jnp.where in place of `if`, and index "
            f"only JAX arrays, as in jnp.asarray(data)[t]. JAX said: {str(error).splitlines()[0]}"
        ) from error
    if not Layout.of(traced_fn.output).size:
        raise ValueError(f"{name} must return at least one number, but it returned none")
    return Bound(traced_fn, _dtypes(traced_fn.output), False, args)


def simulator(name: str, function: Callable[..., Any], *inputs: PyTree, args: Any) -> Bound:
    """Bind `function(key, *inputs, *args)`."""
    key = jax.random.key(0)
    # A function that refuses the faster key gets JAX's own, and any real fault is raised from that trace.
    with contextlib.suppress(Exception):
        return dataclasses.replace(bind(name, function, keys.unrolled(key), *inputs, args=args), unrolled=True)
    return bind(name, function, key, *inputs, args=args)


def scalar(name: str, bound: Bound, *, indicator: bool = False) -> Bound:
    """Check that a function returns one real number, and give it the working precision."""
    output = bound.output
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one scalar, but it returned {type(output).__name__}")
    if output.shape:
        raise ValueError(f"{name} must return a scalar, but it returned shape {output.shape}")
    if output.dtype.kind not in ("biuf" if indicator else "iuf"):
        hint = ": for an indicator write jnp.where(inside, 0.0, -jnp.inf)" if output.dtype.kind == "b" else ""
        raise TypeError(f"{name} must return a real number, but it returned {output.dtype}{hint}")
    return dataclasses.replace(bound, dtypes=(float_dtype(),))


def mover(name: str, function: Callable[..., Any], *inputs: PyTree, state: PyTree, args: Any) -> Bound:
    """Bind `function(key, *inputs, state, *args) -> state`. A whole-number start may grow into a float."""
    state = jax.eval_shape(lambda tree: tree, state)
    given = simulator(name, function, *inputs, state, args=args)
    if Layout.of(given.output) != Layout.of(state):
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape), tree) for tree in (given.output, state)]
        raise ValueError(f"{name} must keep the shape of the state, but it returned {shapes[0]} for {shapes[1]}")
    wider = jax.tree.map(
        lambda old, new: jax.ShapeDtypeStruct(old.shape, jnp.promote_types(old.dtype, new.dtype)), state, given.output
    )
    if _dtypes(wider) != _dtypes(state):
        # Dtypes only widen, so this recursion ends.
        return mover(name, function, *inputs, state=wider, args=args)
    return given.cast(state)
