"""A branch that, under `vmap`, costs only the lanes that take it.

A kernel from elsewhere cannot be split into phases, and a mapped `cond` would run it in every lane. Here the lanes
that need it are gathered into small batches, and only as many batches run as they fill.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")
_BATCHES = 8


def on_demand(needed: Array, function: Callable[..., T], args: tuple[Any, ...], otherwise: T) -> T:
    """`function(*args) if needed else otherwise`. The function must get every traced value through `args`."""
    dtypes = jax.tree.map(jnp.result_type, otherwise)

    def apply(args: tuple[Any, ...]) -> T:
        return jax.tree.map(_cast, function(*args), dtypes)

    @custom_vmap
    def branch(needed: Array, args: tuple[Any, ...], otherwise: T) -> T:
        return lax.cond(needed, lambda: apply(args), lambda: otherwise)

    @branch.def_vmap
    def in_batches(lanes: int, mapped: list[Any], needed: Array, args: tuple[Any, ...], otherwise: T) -> tuple[T, Any]:
        def spread(leaf: Array, is_mapped: bool) -> Array:
            return leaf if is_mapped else jnp.broadcast_to(leaf, (lanes, *leaf.shape))

        needed, results = spread(needed, mapped[0]), jax.tree.map(spread, otherwise, mapped[2])
        size = -(-lanes // _BATCHES)
        place = jnp.where(needed, jnp.cumsum(needed) - 1, size * _BATCHES)
        queue = jnp.full(size * _BATCHES, lanes).at[place].set(jnp.arange(lanes), mode="drop")

        def one_lane(lane: Array) -> T:
            return apply(jax.tree.map(lambda leaf, is_mapped: leaf[lane] if is_mapped else leaf, args, mapped[1]))

        def one_batch(index: Array, results: T) -> T:
            chosen = lax.dynamic_slice(queue, (index * size,), (size,))
            # Spare places repeat a real lane, since the others may hold states that the function cannot take.
            values = jax.vmap(one_lane)(jnp.where(chosen < lanes, chosen, chosen[0]))
            return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), results, values)

        results = lax.fori_loop(0, (needed.sum() + size - 1) // size, one_batch, results)
        return results, jax.tree.map(lambda _: True, results)

    return branch(needed, args, jax.tree.map(_cast, otherwise, dtypes))


def _cast(leaf: Any, dtype: Any) -> Array:
    return leaf if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(leaf, dtype)
