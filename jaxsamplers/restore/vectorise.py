"""Two pieces of a diffusion's inner loop, in forms that a CPU runs several times faster."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxsamplers.base import random
from jaxsamplers.base.trees import PyTree, float_dtype

_SINE = [(-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]
_SHORT = 4


def exponential(word: Array) -> Array:
    """Map random words to standard exponentials, in float32, where the logarithm vectorises."""
    return -jnp.log(((word >> np.uint32(1)).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-31)


def _normals(radius_words: Array, angle_words: Array) -> Array:
    """Two normals for each radius, by Box and Muller (1958), with a polynomial sine that is good to 2e-7.

    An angle takes half a word. On an even grid of 2¹⁶ angles, every moment of lower order than that is exact.
    """
    halves = (angle_words >> np.array([[0], [16]], np.uint32)) & np.uint32(0xFFFF)
    turn = (halves.astype(np.int32).astype(np.float32) + 0.5) * 2.0**-16 + np.array([[[0.0]], [[0.25]]], np.float32)
    # Fold the angle into the quarter turns on either side of zero, where the series converges fast.
    turn = abs(turn - jnp.floor(turn) - 0.5) - 0.25
    sine = turn * functools.reduce(lambda total, term: total * (turn * turn) + term, reversed(_SINE))
    return (jnp.sqrt(2 * exponential(radius_words)).reshape(2, -1) * sine).reshape(-1)


def noise(key: Array, normals: int, exponentials: int, uniforms: int) -> tuple[Array, Array, Array]:
    """Independent vectors of these three laws, from one pass of the cipher."""
    fours = -(-normals // 4)
    words = random.bits(key, 3 * fours + exponentials + uniforms)
    radii, angles, waits, rest = jnp.split(words, [2 * fours, 3 * fours, 3 * fours + exponentials])
    normal, wait = lax.optimization_barrier((_normals(radii, angles), exponential(waits)))
    return normal[:normals].astype(float_dtype()), wait.astype(float_dtype()), random.to_uniform(rest)


def short_sums(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, with its sums and matrix products of a few terms written out term by term.

    Mapped over many points, each of those would become a call to a library made for long sums, which takes
    far longer than the arithmetic. Written out, they fuse with their neighbours.
    """

    def rewritten(*args: Array) -> PyTree:
        traced, output = jax.make_jaxpr(function, return_shape=True)(*args)
        known = dict(zip([*traced.jaxpr.constvars, *traced.jaxpr.invars], [*traced.consts, *args], strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, Literal) else known[var]

        for equation in traced.jaxpr.eqns:
            known.update(zip(equation.outvars, _evaluate(equation, *map(read, equation.invars)), strict=True))
        return jax.tree.unflatten(jax.tree.structure(output), map(read, traced.jaxpr.outvars))

    return rewritten


def _evaluate(equation: Any, *arrays: Any) -> list[Any]:
    primitive, params, shapes = equation.primitive, equation.params, [jnp.shape(array) for array in arrays]
    if primitive.name == "reduce_sum" and 0 < math.prod(shapes[0][axis] for axis in params["axes"]) <= _SHORT:
        return [functools.reduce(operator.add, _terms(arrays[0], params["axes"]))]
    if primitive.name == "dot_general":
        (left_axes, right_axes), (batch, _) = params["dimension_numbers"]
        if not batch and 0 < math.prod(shapes[0][axis] for axis in left_axes) <= _SHORT:
            left, right = (jnp.asarray(array, equation.outvars[0].aval.dtype) for array in arrays)
            pairs = zip(_terms(left, left_axes), _terms(right, right_axes), strict=True)
            return [functools.reduce(operator.add, (a.reshape(a.shape + (1,) * b.ndim) * b for a, b in pairs))]
    with equation.ctx.manager:
        results = primitive.bind(*arrays, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _terms(array: Array, axes: tuple[int, ...]) -> list[Array]:
    """The slices of an array at every index of these axes."""
    places = itertools.product(*(range(jnp.shape(array)[axis]) for axis in axes))
    chosen = [dict(zip(axes, place, strict=True)) for place in places]
    return [jnp.asarray(array)[tuple(at.get(axis, slice(None)) for axis in range(jnp.ndim(array)))] for at in chosen]
