"""Steering exploring chains without the host: a tape holds the orders for many transitions, and records each.

A main run carries an empty one, so that it is the same compiled program.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.engine.lanes import Lane

CHAINS = 32
_DEEPEST, _NUMBERS = 32, 2**19  # turns on a tape, and the numbers that it may hold beyond the first


class Order(NamedTuple):
    """What every chain does in one turn."""

    step_size: Any = 1.0
    leapfrogs: Any = 1
    beta: Any = 1.0
    momentum_scale: Any = 1.0
    reach: Any = np.inf
    paced: Any = False  # each chain then adapts its own factor on the step
    level: Any = 0  # If it is negative, the chains are put at the turn's points, at this level
    mode: Any = 0  # and in this mode.


class Turn(NamedTuple):
    order: Order
    points: np.ndarray | None = None  # a row for each chain
    paces: Any = 1.0  # that they then start with
    kept: bool = True  # whether the host wants its record


class Scalars(NamedTuple):
    log_ratios: Any
    logdensities: Any
    accepted: Any
    outside: Any
    paces: Any


class Tape(NamedTuple):
    """Each array has a leading axis of turns, and the lanes last."""

    span: Any  # the number of its first turn in the whole play, and how many it holds
    orders: Any
    entries: Any  # a turn's points, and then its paces
    records: dict[str, Any]

    @classmethod
    def blank(cls, dimension: int, values: int, lanes: int) -> "Tape":
        sizes = dict.fromkeys(("points", "positions", "gradients", "forces"), dimension)
        sizes |= {"values": values, "scalars": len(Scalars._fields)}
        depth = int(np.clip(_NUMBERS // (CHAINS * (dimension + sum(sizes.values()))), 1, _DEEPEST))

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((depth, *shape), float_dtype())

        records = {name: zeros(size, lanes) for name, size in sizes.items()}
        return cls(np.zeros(2, np.int32), zeros(len(Order._fields)), zeros(dimension + 1, lanes), records)

    @property
    def depth(self) -> int:
        return len(self.orders)

    @property
    def turns(self) -> Array:
        return jnp.maximum(self.span[1], 1)

    def loaded(self, turns: Sequence[Turn], first: int, chains: slice) -> "Tape":
        """On the host: with these turns, for some of the chains."""
        orders, entries = np.zeros(self.orders.shape, self.orders.dtype), self.entries
        orders[: len(turns)] = [turn.order for turn in turns]
        if any(turn.points is not None for turn in turns):
            entries = np.zeros(entries.shape, entries.dtype)
        for index, turn in enumerate(turns):
            if turn.points is not None:
                entries[index, :-1] = turn.points[chains].T
                entries[index, -1] = turn.paces[chains] if np.ndim(turn.paces) else turn.paces
        return self._replace(span=np.array([first, len(turns)], np.int32), orders=orders, entries=entries)

    def recorded(self, name: str) -> np.ndarray:
        """On the host: one of the records or of the `Scalars`, with an axis of turns and then one of lanes."""
        if name in Scalars._fields:
            return np.asarray(self.records["scalars"])[:, Scalars._fields.index(name)]
        return np.asarray(self.records[name]).swapaxes(1, 2)

    def cue(self, index: Array, sampler: Any, lanes: Lane) -> tuple[Any, Lane]:
        """The sampler and the lanes that a turn starts with. Its sums are then those of that turn alone."""
        order, entry, playing = Order(*_row(self.orders, index)), _row(self.entries, index), self.span[1] > 0

        def either(flag: Array, new: Any, old: Any) -> Array:
            return jnp.where(flag, jnp.asarray(new).astype(old.dtype), old)

        names = "step_size", "leapfrogs", "beta", "momentum_scale", "reach"
        numbers = {name: either(playing, getattr(order, name), jnp.asarray(getattr(sampler, name))) for name in names}
        (state, current, tally), entering = lanes, order.level < 0
        tour = state.tour._replace(
            current=state.tour.current._replace(point=either(entering, entry[:-1], state.tour.current.point)),
            level=either(entering, order.level, state.tour.level),
            mode=either(entering, order.mode, state.tour.mode),
        )
        state = state._replace(tour=tour, pace=either(entering, entry[-1], state.pace))
        current = current._replace(
            running=playing | current.running,
            age=either(playing, self.span[0] + index, current.age),  # which sets the random numbers
            total=either(playing, 0, current.total),
        )
        counters = tally.counters | {"accepted": either(playing, 0, tally.counters["accepted"])}
        return dataclasses.replace(sampler, **numbers), Lane(state, current, tally._replace(counters=counters))

    def record(self, index: Array, lanes: Lane) -> tuple["Tape", Lane]:
        order, state, chance = Order(*_row(self.orders, index)), lanes.state, lanes.tally.counters["accepted"]
        adapted = jnp.minimum(
            state.pace * SETTINGS.chains.own_step.factor(chance, xp=jnp), SETTINGS.chains.fastest_pace
        )
        pace, here = jnp.where(order.paced > 0, adapted, state.pace), state.tour.current
        scalars = Scalars(here.log_ratio, here.logdensity, chance, state.tour.path.outside.astype(pace.dtype), pace)
        rows = {"points": here.point, "positions": here.position, "gradients": here.gradient, "forces": here.force}
        rows |= {"values": lanes.current.total, "scalars": jnp.stack(scalars)}
        records = jax.tree.map(lambda old, row: lax.dynamic_update_index_in_dim(old, row, index, 0), self.records, rows)
        return self._replace(records=records), lanes._replace(state=state._replace(pace=pace))


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
