"""Derivatives of maxima and minima that stay right when they are compiled.

JAX differentiates `z = max(x, y)` by testing `x == z`. XLA may compute x once for z and again for the test, and fuse a
product into a sum (an FMA) in only one of them. The two then differ in their last bit, the test fails, and the
gradient loses the whole term. The rules here compare the candidates with each other, which rounding cannot upset.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsamplers.base import jaxprs
from jaxsamplers.base.trees import float_dtype


def _pairwise(extremum: Callable[[Array, Array], Array], beats: Callable[[Array, Array], Array]) -> Any:
    """`lax.max` or `lax.min`. A tie gives half to each side, as in JAX."""
    function = jax.custom_jvp(lambda x, y: extremum(x, y))

    def rule(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        (x, y), result = primals, function(*primals)
        tie = jnp.where(x == y, 0.5, 0).astype(result.dtype)
        terms = [
            tangent * jnp.where(beats(own, other), 1, tie)
            for own, other, tangent in zip((x, y), (y, x), tangents, strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return result, sum(terms[1:], terms[0])

    function.defjvp(rule, symbolic_zeros=True)
    return function


_MAX, _MIN = _pairwise(lax.max, lax.gt), _pairwise(lax.min, lax.lt)


def _with_tangent(function: Callable[[Array], Array], tangent: Callable[[Array, Array], Array]) -> Any:
    wrapped = jax.custom_jvp(lambda x: function(x))
    wrapped.defjvp(lambda primals, tangents: (wrapped(*primals), tangent(*primals, *tangents)))
    return wrapped


def _reduction(extremum: Callable[..., Array], locate: Callable[..., Array], x: Array, params: Any) -> Array:
    """`reduce_max` or `reduce_min`, whose derivative is that of the first entry to attain it."""
    axes = params["axes"]
    kept, count = [axis for axis in range(x.ndim) if axis not in axes], math.prod(x.shape[axis] for axis in axes)

    def tangent(x: Array, change: Array) -> Array:
        shape = (count, *(x.shape[axis] for axis in kept))
        x, change = (jnp.transpose(array, (*axes, *kept)).reshape(shape) for array in (x, change))
        return jnp.where(lax.broadcasted_iota(jnp.int32, shape, 0) == locate(x, 0, jnp.int32), change, 0).sum(axis=0)

    return _with_tangent(lambda x: extremum(x, axes), tangent)(x)


def _running(extremum: Callable[..., Array], pairwise: Any, x: Array, params: Any) -> Array:
    """`cummax` or `cummin`."""
    scan = functools.partial(lax.associative_scan, pairwise, **params)
    return _with_tangent(functools.partial(extremum, **params), lambda x, t: jax.jvp(scan, (x,), (t,))[1])(x)


#: For each primitive, its replacement as a function of its operands and then its parameters.
_RULES: dict[str, Callable[..., Array]] = {
    "max": lambda x, y, _: _MAX(x, y),
    "min": lambda x, y, _: _MIN(x, y),
    "reduce_max": functools.partial(_reduction, lax.reduce_max, lax.argmax),
    "reduce_min": functools.partial(_reduction, lax.reduce_min, lax.argmin),
    "cummax": functools.partial(_running, lax.cummax, _MAX),
    "cummin": functools.partial(_running, lax.cummin, _MIN),
}


def _scattered(primitive: Any, operand: Array, indices: Array, updates: Array, params: Any) -> Array:
    """`scatter-max` or `scatter-min`. JAX's rule stays, and a barrier has the candidates computed once."""
    operand, updates = lax.optimization_barrier((operand, updates))
    return primitive.bind(operand, indices, updates, **params)


_RULES |= {p.name: functools.partial(_scattered, p) for p in (lax.scatter_max_p, lax.scatter_min_p)}


@functools.lru_cache(maxsize=256)
def _replacement(name: str, params: tuple[Any, ...], avals: tuple[Any, ...], _precision: Any) -> Any:
    """One equation that does the work of the primitive."""
    rule = jax.jit(lambda *operands: _RULES[name](*operands, dict(params)), inline=not name.startswith("scatter"))
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
    (equation,) = jax.make_jaxpr(rule)(*shapes).eqns
    return equation


def _mended_equation(equation: Any) -> Any:
    if (name := equation.primitive.name) not in _RULES:
        return None
    avals = tuple(source.aval for source in equation.invars)
    if not (jnp.issubdtype(avals[0].dtype, jnp.floating) and all(aval.size for aval in avals)):
        return equation
    new = _replacement(name, tuple(equation.params.items()), avals, float_dtype())
    return equation.replace(primitive=new.primitive, params=new.params)


def mended(program: Any) -> Any:
    """A jaxpr, open or closed, with these rules for its real maxima and minima. With none, it is the same object."""
    return jaxprs.rewritten(program, _mended_equation)
