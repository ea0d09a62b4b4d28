"""Keeping the items of highest priority in bounded memory.

Each lane puts the items that beat a floor in a short buffer of its own. When one fills, they all move to a store,
which keeps the best and raises the floor. Priorities depend on the replicate and the step alone, so what is kept
does not depend on the lanes.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base.trees import PyTree

_BITS = 32  # lanes, whose flags fit in one word


class Item(NamedTuple):
    priority: Any
    replicate: Any  # these two break ties, and may be None
    step: Any
    payload: PyTree


class LaneBuffer(NamedTuple):
    """Items on two leading axes: the lane, and the slot."""

    used: Array
    items: Item

    @property
    def depth(self) -> int:
        return self.items.priority.shape[1]

    def offer(self, item: Item, floor: Array, lane_axis: int) -> "LaneBuffer":
        """Add each lane's item if it beats the floor. The engine makes sure that there is room."""
        keep = item.priority > floor
        if lane_axis == -1 and len(keep) <= _BITS and jax.default_backend() == "cpu":
            return LaneBuffer(self.used + keep, self._in_turn(item, keep))
        where = jnp.arange(len(keep), dtype=np.int32), jnp.where(keep, self.used, self.depth)

        def put(held: Array, new: Array) -> Array:
            return held.at[where].set(jnp.moveaxis(new, lane_axis, 0), mode="drop", wrap_negative_indices=False)

        return LaneBuffer(self.used + keep, jax.tree.map(put, self.items, item))

    def _in_turn(self, item: Item, keep: Array) -> Item:
        """One loop over the lanes that keep an item. A CPU would loop over all of them, once for each leaf."""

        def put(carry: tuple[Array, Item]) -> tuple[Array, Item]:
            waiting, rest = carry[0], carry[0] & (carry[0] - 1)
            lane = lax.population_count((waiting ^ rest) - 1)
            slot = lax.dynamic_index_in_dim(self.used, lane, keepdims=False).astype(np.uint32)

            def one(held: Array, new: Array) -> Array:
                row = lax.dynamic_index_in_dim(new, lane, -1, keepdims=False).astype(held.dtype)
                return lax.dynamic_update_slice(held, row[None, None], (lane, slot, *[np.uint32(0)] * row.ndim))

            return rest, jax.tree.map(one, carry[1], item)

        bits = np.uint32(1) << np.arange(len(keep), dtype=np.uint32)
        waiting = lax.reduce_or(jnp.where(keep, bits, np.uint32(0)), (0,))
        return lax.while_loop(lambda carry: carry[0] > 0, put, (waiting, self.items))[1]


class Store(NamedTuple):
    """The host's best `capacity` items so far. None stands for no items."""

    capacity: int
    items: Item | None = None

    @property
    def floor(self) -> float:
        """The priority that a new item must beat."""
        if not self.capacity:
            return np.inf
        if self.items is None or len(self.items.priority) < self.capacity:
            return -np.inf
        return float(self.items.priority.min())

    def take(self, buffers: LaneBuffer) -> "Store":
        """Add the contents of every lane's buffer."""
        used = np.asarray(buffers.used)
        filled = np.nonzero(np.arange(buffers.depth) < used[:, None])
        return self.add(jax.tree.map(lambda leaf: np.asarray(leaf)[filled], buffers.items))

    def add(self, items: Item) -> "Store":
        """Add items on a leading axis, and keep the best. Ties go to the earlier replicate and step."""
        old = jax.tree.map(lambda leaf: leaf[:0], items) if self.items is None else self.items
        labels = jax.tree.map(
            lambda *parts: np.concatenate(parts), old._replace(payload=None), items._replace(payload=None)
        )
        best = np.arange(len(labels.priority))
        if (excess := len(best) - self.capacity) > 0:
            bar = np.partition(labels.priority, excess - 1)[excess - 1]
            above, tied = np.flatnonzero(labels.priority > bar), np.flatnonzero(labels.priority == bar)
            best = np.sort(np.concatenate([above, tied[_order(labels, tied)]])[: self.capacity])
        stayed = int(np.sum(best < len(old.priority)))

        def merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            """With no copy between, since draws can be most of a run's memory."""
            out = np.empty((len(best), *second.shape[1:]), np.result_type(first, second))
            np.take(first.astype(out.dtype, copy=False), best[:stayed], axis=0, out=out[:stayed], mode="clip")
            out[stayed:] = second[best[stayed:] - len(first)]
            return out

        return Store(self.capacity, jax.tree.map(merged, old, items))

    @property
    def order(self) -> np.ndarray:
        """Of the items, by replicate and step."""
        assert self.items is not None
        return _order(self.items, np.arange(len(self.items.priority)))

    def in_order(self) -> Item:
        return jax.tree.map(operator.itemgetter(self.order), self.items)


def _order(items: Item, among: np.ndarray) -> np.ndarray:
    keys = [key[among] for key in (items.priority, items.step, items.replicate) if key is not None]
    return np.lexsort(keys)
