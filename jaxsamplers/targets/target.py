"""A user's log-density as a function of one flat vector, optionally whitened."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks, linear
from jaxsamplers.base.compiling import compiled
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, as_float, float_dtype, pytree_dataclass, static
from jaxsamplers.targets import indices
from jaxsamplers.targets.data import with_args


class Evaluation(NamedTuple):
    """The target at one point. Where the density is zero or undefined, the gradient is zero."""

    logdensity: Array
    gradient: Array
    undefined: Array  # the log-density was NaN, and counts as -inf
    infinite: Array  # it was +inf, and counts as -inf


class Map(Protocol):
    def forward(self, point: Array) -> tuple[Array, Array]:
        """The image of a point, and the log Jacobian."""


@pytree_dataclass
class Target:
    """The density of a point z, where the user's flattened position is `warp(shift + scale z)`.

    Jacobians are included, so the evidence is the user's whatever the coordinates.
    """

    function: TracedFunction = static()
    layout: Layout = static()
    args: tuple[Any, ...] = ()
    shift: Any = None
    scale: Any = None
    log_jacobian: Any = None
    warp: Map | None = None
    bounds: Any = None  # two rows, outside which the user's position has no density: they keep one turn of an angle
    forward: bool = static(default=False)  # the gradient is taken in forward mode
    dtypes: tuple[str, ...] | None = static(default=None)  # of the position's leaves, if some are integers or booleans

    @property
    def dimension(self) -> int:
        return self.layout.size

    @property
    def footprint(self) -> int:
        """Elements in the largest array that one evaluation makes."""
        return max(self.function.footprint, self.dimension)

    def whiten(self, shift: np.ndarray, scale: np.ndarray) -> "Target":
        """The same target in new coordinates, in place of any earlier whitening. `scale` is a diagonal or a matrix."""
        scale = as_float(scale)
        exact = scale.astype(np.float64)
        log_jacobian = np.log(exact).sum() if scale.ndim == 1 else np.linalg.slogdet(exact)[1]
        return dataclasses.replace(self, shift=as_float(shift), scale=scale, log_jacobian=as_float(log_jacobian))

    def unflatten(self, vector: Any) -> PyTree:
        """The position that flattens to this vector."""
        return _typed(self.layout.unflatten(vector), self.dtypes)

    def _place(self, point: Any) -> tuple[PyTree, list[Any]]:
        """The user's position at a point, and the log Jacobians on the way."""
        log_jacobians = []
        if self.shift is not None:
            point = self.shift + linear.apply(self.scale, point)
            log_jacobians.append(self.log_jacobian)
        if self.warp is not None:
            point, log_jacobian = self.warp.forward(point)
            log_jacobians.append(log_jacobian)
        return self.unflatten(point), log_jacobians

    def position(self, point: Any) -> PyTree:
        """The user's position at a point."""
        return self._place(point)[0]

    def raw(self, point: Any) -> Array:
        """The log-density as the user's function gives it, NaN included."""
        position, log_jacobians = self._place(point)

        def height(position: PyTree) -> Array:
            return jnp.asarray(self.function(position, *self.args), float_dtype())

        value = (_forward_mode(height) if self.forward else height)(position)
        if self.bounds is not None:
            flat = self.layout.flatten(position)
            value = jnp.where(jnp.all((self.bounds[0] <= flat) & (flat < self.bounds[1])), value, -jnp.inf)
        if self.dtypes is not None:  # an integer that a float cannot hold is no longer the state that it stood for
            whole = [leaf for leaf in jax.tree.leaves(position) if jnp.issubdtype(leaf.dtype, jnp.integer)]
            largest = jnp.max(abs(Layout.of(whole).flatten(whole)), initial=0)
            value = jnp.where(largest < 2 / np.finfo(float_dtype()).eps, value, jnp.nan)
        return sum(log_jacobians, value)

    def logdensity(self, point: Any) -> Array:
        """The log-density, -inf wherever it is not finite."""
        return self.evaluate(point, gradient=False).logdensity

    def evaluate(self, point: Any, gradient: Any = True) -> Evaluation:
        """Evaluate once. `gradient` may be traced: one value for all lanes still skips the work."""

        def value_alone(point: Array) -> tuple[Array, Array]:
            return self.raw(point), jnp.zeros_like(point)

        both = jax.value_and_grad(self.raw)
        if isinstance(gradient, bool):
            value, slope = both(point) if gradient else value_alone(point)
        else:
            value, slope = jax.lax.cond(gradient, both, value_alone, point)
        inside = jnp.isfinite(value)
        return Evaluation(
            jnp.where(inside, value, -jnp.inf),
            jnp.where(inside & jnp.isfinite(slope), slope, 0.0),
            jnp.isnan(value),
            value == jnp.inf,
        )


def _typed(position: PyTree, dtypes: tuple[str, ...] | None) -> PyTree:
    if dtypes is None:
        return position
    leaves, structure = jax.tree.flatten(position)
    return jax.tree.unflatten(structure, [leaf.astype(dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)])


def _forward_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function, whose gradient is found a coordinate at a time."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
        flatten = Layout.of(primals[0]).flatten
        return wrapped(*primals), jnp.sum(flatten(jax.jacfwd(function)(*primals)) * flatten(tangents[0]))

    return wrapped


def logdensities_at(target: Target, points: np.ndarray) -> np.ndarray:
    """The log-density at a few rows, NaN and all, by a program that is quick to compile."""
    program = compiled(Target.raw, hasty=True)
    return np.array([program(target, point) for point in as_float(points)], np.float64)


def as_position(position: PyTree, name: str = "initial_position") -> PyTree:
    """Cast every leaf of a position to the working precision."""

    def cast(leaf: Any) -> Any:
        if not checks.is_traced(leaf) and np.asarray(leaf).dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, but it holds {leaf!r}")
        return as_float(leaf)

    position = jax.tree.map(cast, position)
    if not Layout.of(position).size:
        raise ValueError(f"{name} is empty: it must hold at least one number")
    return position


def check_scalar(output: PyTree) -> None:
    """Of the shapes that a log-density returned."""
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(f"logdensity must return one scalar, but it returned {type(output).__name__}")
    if output.shape:
        raise ValueError(f"logdensity must return a scalar, but it returned shape {output.shape}: sum its terms")
    if not jnp.issubdtype(output.dtype, jnp.floating):
        raise TypeError(f"logdensity must return a real floating-point scalar, but it returned {output.dtype}")


def make_target(logdensity: Callable[..., Any], position: PyTree, args: Any = (), *, discrete: bool = False) -> Target:
    """Check that `logdensity(position, *args)` is a real scalar, and wrap it.

    Only the shapes of `position` matter: it may come from `jax.eval_shape`. Its leaves become floats, unless
    `discrete` lets integers and booleans keep their types.
    """
    checks.function("logdensity", logdensity)
    layout = Layout.of(position)
    kinds = [jnp.result_type(leaf) for leaf in jax.tree.leaves(position)] if discrete else []
    exact = any(kind.kind in "biu" for kind in kinds)
    dtypes = tuple((kind if kind.kind in "biu" else float_dtype()).name for kind in kinds) if exact else None
    example = _typed(layout.unflatten(as_float(np.zeros(layout.size))), dtypes)
    try:
        traced_fn, args = with_args(lambda arrays: trace_function(logdensity, example, *arrays, replayed=True), args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "The log-density cannot be traced by JAX: write it with jax.numpy, use jnp.where in place of `if`, "
            f"and keep sizes out of args. JAX said: {str(error).splitlines()[0]}"
        ) from error
    except TypeError as error:
        if isinstance(position, list | tuple):
            error.add_note(
                "A list or tuple position is a pytree, and reaches logdensity as one: pass an array instead."
            )
        raise
    check_scalar(traced_fn.output)
    indices.check(traced_fn, example, args)
    return Target(traced_fn, layout, args, dtypes=dtypes)
