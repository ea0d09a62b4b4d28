"""Stores that stay on an accelerator until a batch ends. Until then the host hears only their floors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base.compiling import compiled
from jaxsamplers.engine.buffers import Item, LaneBuffer, Store
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.engine.lanes import LaneBuffers

_FEWEST = 1024  # lanes, whose buffers are large enough to repay a program of their own


class DeviceReservoir:
    """Takes what is in the buffers of a team's devices, for the host's `stores`.

    A store that is no smaller than its buffer is on the host alone, as all are on a CPU, where nothing is copied.
    """

    def __init__(self, team: Devices, blank: LaneBuffers, stores: LaneBuffers) -> None:
        def empty(buffer: LaneBuffer, store: Store) -> Item | None:
            if (
                team.platform == "cpu"
                or len(buffer.used) < _FEWEST
                or not 0 < store.capacity < buffer.items.priority.size
            ):
                return None
            items = jax.tree.map(lambda leaf: np.zeros((store.capacity, *leaf.shape[2:]), leaf.dtype), buffer.items)
            return items._replace(priority=items.priority - np.inf)

        self.team, self.stores = team, LaneBuffers(*map(Store.take, stores, blank))
        self._held = self._empty = team.deal([LaneBuffers(*map(empty, blank, stores))] * len(team.local))
        self._floors = [-np.inf] * len(stores)

    @property
    def floors(self) -> list[float]:
        return [max(store.floor, floor) for store, floor in zip(self.stores, self._floors, strict=True)]

    def take(self, buffers: LaneBuffers) -> None:
        far = LaneBuffers(*(None if held is None else buffer for held, buffer in zip(self._held, buffers, strict=True)))
        if jax.tree.leaves(far):
            alone = len(self.team.local) == 1
            merge = compiled(
                _merge if alone else _merge_each, self.team.platform, device=self.team.local[0] if alone else None
            )
            self._held, floors = merge(self._held, far)
            self._floors = np.max(self.team.fetch(floors), axis=0).tolist()
        near = LaneBuffers(
            *(buffer if held is None else None for held, buffer in zip(self._held, buffers, strict=True))
        )
        for own in self.team.fetch(near):
            pairs = zip(self.stores, own, strict=True)
            self.stores = LaneBuffers(*(store if buffer is None else store.take(buffer) for store, buffer in pairs))

    def hand_over(self) -> None:
        """Make `stores` whole."""

        def joined(store: Store, items: Item | None) -> Store:
            return (
                store if items is None else store.add(jax.tree.map(lambda leaf: leaf[items.priority > -np.inf], items))
            )

        for own in self.team.fetch(self._held):
            self.stores = LaneBuffers(*map(joined, self.stores, own))
        self._held = self._empty


def _merge(held: LaneBuffers, buffers: LaneBuffers) -> tuple[LaneBuffers, Array]:
    held = LaneBuffers(
        *(None if old is None else _best(old, buffer) for old, buffer in zip(held, buffers, strict=True))
    )
    return held, jnp.stack([-jnp.inf if items is None else items.priority[-1] for items in held])


_merge_each = jax.vmap(_merge)


def _best(held: Item, buffer: LaneBuffer) -> Item:
    """As many items as are held, the highest first. Ties go as in `Store.add`."""
    filled = jnp.arange(buffer.depth) < buffer.used[:, None]
    new = buffer.items._replace(priority=jnp.where(filled, buffer.items.priority, -jnp.inf))
    new, count = jax.tree.map(lambda leaf: leaf.reshape(filled.size, *leaf.shape[2:]), new), len(held.priority)
    priority, *ties = (jnp.concatenate(both) for both in zip(held[:3], new[:3], strict=True) if both[0] is not None)
    order = jnp.lexsort([*ties[::-1], -priority])[:count]

    def chosen(old: Array, fresh: Array) -> Array:
        was_held = lax.broadcast_in_dim(order < count, old.shape, (0,))
        return jnp.where(was_held, old.take(order, 0, mode="clip"), fresh.take(order - count, 0, mode="clip"))

    return jax.tree.map(chosen, held, new)
