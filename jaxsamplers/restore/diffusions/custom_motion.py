"""A user's own diffusion, from its drift and an exact transition.

Wang, Pollock, Roberts and Steinsaltz (2021), section 3.2. They take a drift that is a gradient, and densities against
its reversible measure. Against Lebesgue measure, the adjoint of the generator gives κ̃ for any smooth drift.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import checks, random
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, as_float, pytree_dataclass, static
from jaxsamplers.kernels.kernel import as_scale


@pytree_dataclass
class CustomMotion:
    """dY = b(Y) dt + S dB, with the methods of `Motion`. They work on flat points, once `bind` has given a layout."""

    scale: Any
    drift: Any = static()  # the user's functions, which `bind` pins
    transition: Any = static()
    layout: Any = static(default=None)

    name = "diffusion"

    def bind(self, layout: Layout) -> "CustomMotion":
        """Check the user's functions on positions of this layout."""
        point = as_float(np.zeros(layout.size))
        position = layout.unflatten(point)
        drift = _pin_position("drift", self.drift, layout, position)
        transition = _pin_position("transition", self.transition, layout, jax.random.key(0), position, as_float(1))
        bound = dataclasses.replace(self, drift=drift, transition=transition, layout=layout)
        try:
            jax.eval_shape(bound.outflow, point, point)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                "drift has no forward derivative that JAX can take, and the regeneration rate needs its divergence. "
                f"JAX said: {str(error).splitlines()[0]}"
            ) from error
        return bound

    def move(self, key: Array, point: Array, wait: Array, normal: Array | None = None) -> Array:
        moved = self.layout.flatten(self.transition(key, self.layout.unflatten(point), wait))
        # A user's formula may divide by the time.
        return jnp.where(wait > 0, moved, point)

    def path(self, key: Array, start: Array, waits: Array, normals: Array) -> Array:
        def step(point: Array, event: tuple[Array, Array]) -> tuple[Array, Array]:
            moved = self.move(event[0], point, event[1])
            return moved, moved

        return lax.scan(step, start, (random.split(key, len(waits)), waits))[1].T

    def outflow(self, point: Array, gradient: Array) -> Array:
        def both(at: Array) -> tuple[Array, Array]:
            drift = jnp.asarray(self.layout.flatten(self.drift(self.layout.unflatten(at))))
            return drift, drift

        jacobian, drift = jax.jacfwd(both, has_aux=True)(point)
        return jnp.trace(jacobian) + jnp.sum(drift * gradient)

    @property
    def footprint(self) -> int:
        return max(self.layout.size * max(self.layout.size, self.drift.footprint), self.transition.footprint)


def _pin_position(name: str, function: Callable[..., Any], layout: Layout, *example: PyTree) -> TracedFunction:
    try:
        traced_fn = trace_function(function, *example)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: write it with jax.numpy and jax.random, and use jnp.where in place of "
            f"`if`. JAX said: {str(error).splitlines()[0]}"
        ) from error
    if Layout.of(traced_fn.output) != layout:
        raise ValueError(f"{name} must return a value with the structure and shapes of a position")
    return traced_fn


def custom_dynamics(
    drift: Callable[[PyTree], PyTree], transition: Callable[[Array, PyTree, Array], PyTree], *, scale: Any = None
) -> CustomMotion:
    """Your own diffusion, dY = b(Y) dt + S dB. It must not reach infinity in a finite time.

    Args:
        drift: `drift(position)`, b, shaped like a position. It must be smooth, and need not be a gradient.
        transition: `transition(key, position, time)`, an exact draw of Y at that time after it was at the position.
            A run warns if it is clearly another diffusion's, but a small error, such as an Euler step's, can pass.
        scale: S, as for `brownian`. The transition must have the same.
    """
    return CustomMotion(as_scale(scale), checks.function("drift", drift), checks.function("transition", transition))
