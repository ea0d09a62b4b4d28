"""Which results of an equation have lanes under `jax.vmap`."""

from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive, primitives

from jaxsamplers.base.jaxprs import bind

#: Those of JAX's own that have one result. It has lanes if any input does.
_SIMPLE = frozenset(
    value
    for module in (lax, primitives)
    for value in vars(module).values()
    if isinstance(value, Primitive) and not value.multiple_results
)


def mapped_results(equation: Any, mapped: list[bool], lanes: int) -> list[bool]:
    """Which results `vmap` gives lanes to, where some inputs have them.

    A scan's counter has none. Nor has the flag with which `equinox.error_if` keeps its `cond` a real branch.
    """
    if equation.primitive in _SIMPLE:
        return [True]
    found: list[bool] = []
    observe = custom_vmap(lambda *_: ())

    @observe.def_vmap
    def _(_lanes: int, flags: list[bool], *_arrays: Any) -> tuple[tuple[()], tuple[()]]:
        found.extend(flags[1:])
        return (), ()

    def shape(var: Any, flag: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*var.aval.shape, *[lanes] * flag), var.aval.dtype, weak_type=var.aval.weak_type)

    # The rule is consulted only if something has lanes, so it is also given an input that does.
    axes = tuple(-1 if flag else None for flag in mapped)
    observed = jax.vmap(lambda *arrays: observe(arrays[mapped.index(True)], *bind(equation, *arrays)), axes)
    jax.make_jaxpr(observed)(*map(shape, equation.invars, mapped))
    return found
