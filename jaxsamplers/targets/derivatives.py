"""A target's value, gradient and Laplacian in one evaluation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base.trees import as_float
from jaxsamplers.targets.target import Target

#: Ways to take second derivatives: forward or reverse, twice, or one of each. A `custom_vjp` rules some out.
MODES = ("forward", "mixed", "reverse")
_UNROLLED = 3  # up to this dimension each direction is traced apart, so that its zeros fold away
_AT_ONCE = 4096  # directions are taken together if they fill no more elements than this, and otherwise in turn


class Curvature(NamedTuple):
    """The log-density as the user's function gives it, NaN included, and its derivatives."""

    value: Array
    gradient: Array
    laplacian: Array


def directions_at_once(target: Target) -> int:
    """How many second derivatives are taken together."""
    return target.dimension if target.dimension <= max(_UNROLLED, _AT_ONCE // target.footprint) else 1


def curvature(target: Target, point: Array, scale: Any, mode: str) -> Curvature:
    """The Laplacian is trace(Sᵀ H S), for the Hessian H and a scale S, which may be None for the identity.

    What does not depend on the direction is computed once for all of them.
    """
    both = jax.value_and_grad(target.raw)
    if mode == "forward":
        value, gradient = both(point)

        def bend(direction: Array) -> Array:
            return jax.jvp(lambda at: jax.jvp(target.raw, (at,), (direction,))[1], (point,), (direction,))[1]

    elif mode == "mixed":
        (value, gradient), push = jax.linearize(both, point)

        def bend(direction: Array) -> Array:
            return jnp.sum(direction * push(direction)[1])

    else:
        gradient, pull, value = jax.vjp(lambda at: both(at)[::-1], point, has_aux=True)

        def bend(direction: Array) -> Array:
            return jnp.sum(direction * pull(direction)[0])

    return Curvature(value, gradient, _sum_over_columns(bend, scale, target))


def _sum_over_columns(bend: Callable[[Array], Array], scale: Any, target: Target) -> Array:
    identity = as_float(np.eye(target.dimension))
    directions = identity if scale is None else scale.T if jnp.ndim(scale) == 2 else identity * scale
    if target.dimension <= _UNROLLED:
        return sum((bend(direction) for direction in directions[1:]), bend(directions[0]))
    if directions_at_once(target) == target.dimension:
        return jax.vmap(bend)(directions).sum()
    return lax.map(bend, directions).sum()


_curvature = jax.jit(curvature, static_argnums=3)
_gradient = jax.jit(lambda target, point: jax.grad(target.raw)(point))
_FAILURES = (TypeError, ValueError, NotImplementedError)


def check_gradient(target: Target) -> None:
    """Refuse a target that JAX cannot differentiate once."""
    try:
        _gradient.eval_shape(target, as_float(np.zeros(target.dimension)))
    except _FAILURES as error:
        raise TypeError(
            "The log-density has no gradient, and so no second derivatives, that JAX can take: write it with "
            f"differentiable operations, or use restore.jump with kernels.rwm. JAX said: {_first_line(error)}"
        ) from error


def choose_mode(target: Target) -> str:
    """The fastest of `MODES` that works for the target."""
    check_gradient(target)
    reason = "a custom_vjp cannot be differentiated forwards"
    # Directions taken in turn share their work only if the gradient is linearised first.
    for mode in MODES if directions_at_once(target) > 1 else (*MODES[1:], MODES[0]):
        try:
            traced = _curvature.trace(target, as_float(np.zeros(target.dimension)), None, mode)
        except _FAILURES as error:
            reason = _first_line(error)
            continue
        # Forward differentiation of a `custom_vjp` can trace, and then fail only when it is compiled.
        if "custom_lin" not in str(traced.jaxpr):
            return mode
    raise TypeError(
        "The log-density has no second derivatives that JAX can take, and a diffusion's regeneration rate needs them: "
        f"pass your own laplacian, or use jump Restore. JAX said: {reason}"
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
