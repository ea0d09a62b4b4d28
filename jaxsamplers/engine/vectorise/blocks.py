"""Sums over many rows of data, taken a block of rows at a time.

XLA finishes each operation on all the rows of all the lanes before it starts the next, and so waits on memory. A block
stays in a CPU's cache from the first operation to the last.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamplers.base import graphs, jaxprs
from jaxsamplers.base.compiling import optimising
from jaxsamplers.base.graphs import Call, Value
from jaxsamplers.engine.vectorise.replay import ELEMENTWISE

#: Numbers for each lane: in a block's largest array, and in a function's from which blocks repay their loop.
BLOCK, LONG = 1024, 8192
_FEWEST = 64  # rows in a block
_ROWWISE = ELEMENTWISE | {"broadcast_in_dim", "copy", "digamma", "lgamma", "squeeze", "stop_gradient", "transpose"}
#: How the blocks' results are combined, and what stands for a row that is left out.
_TOTALS: dict[str, tuple[Callable[[Any, Any], Any], Any]] = {
    "reduce_sum": (lax.add, 0),
    "reduce_and": (lax.bitwise_and, True),
    "reduce_or": (lax.bitwise_or, False),
    "dot_general": (lax.add, 0),
    "scatter-add": (lax.add, 0),
}
_SHAPES = ("shape", "new_sizes", "limit_indices")  # parameters that hold the number of rows


def in_blocks(function: Callable[[Array], Any], footprint: int) -> Callable[[Array], Any]:
    """The same function, which is not to be differentiated. `footprint` is the size of its largest array.

    It is left as it is unless its longest axis is one of rows that never meet, but in totals.
    """
    if footprint < LONG or jax.default_backend() != "cpu" or not optimising():
        return function

    def run(point: Array) -> Any:
        program, output = jaxprs.traced(function, point)
        (source,), results = graphs.graph(program, ["point"], lambda equation: jaxprs.callee(equation) is not None)
        rows = _Rows(graphs.behind(results))
        if program.effects or not rows.separate or any(rows.moves(value) for value in (source, *results)):
            return jaxprs.as_function(program, output)(point)
        known = {source: point}
        for totals in rows.passes():
            rows.add_up(totals, known)
        return jax.tree.unflatten(jax.tree.structure(output), graphs.computed(results, known))

    return run


class _Rows:
    """The calls whose rows depend on the point."""

    def __init__(self, calls: list[Call]) -> None:
        self.calls = calls
        shapes = [getattr(value.aval, "shape", ()) for call in calls for value in call.results if value.sources]
        self.count = max((size for shape in shapes for size in shape), default=1)
        width = max((math.prod(shape) // self.count for shape in shapes if self.count in shape), default=1)
        self.size = max(BLOCK // max(width, 1), _FEWEST)
        self.own = {call for call in calls if any(map(self.moves, (*call.operands, *call.results)))}
        self.totals = [call for call in calls if call in self.own and not any(map(self.moves, call.results))]

    def axis(self, value: Value) -> int | None:
        shape = getattr(value.aval, "shape", ())
        return shape.index(self.count) if self.count in shape else None

    def moves(self, value: Value) -> bool:
        return bool(value.sources) and self.axis(value) is not None

    @property
    def separate(self) -> bool:
        return self.count >= LONG // BLOCK * self.size and all(map(self._keeps_apart, self.own))

    def _keeps_apart(self, call: Call) -> bool:
        """Whether a call treats each row alone, or else adds them up."""
        values, params = (*call.operands, *call.results), call.equation.params
        if len(call.results) > 1 or any(value.aval.shape.count(self.count) > 1 for value in values):
            return False
        first, *rest, last = map(self.axis, values) if call.operands else (None, None)
        if call.name == "dot_general":
            (summed, _), (paired, _) = params["dimension_numbers"]
            return first in summed if last is None else first is None or rest == [None] or first in paired
        if call.name in ("gather", "scatter-add"):  # The indices have the rows.
            summable = call.name == "gather" or self.moves(call.operands[2])
            return first is None and None not in rest and call.operands[1].aval.shape[-1] != self.count and summable
        if call.name in _TOTALS:
            return True
        if last is None or (first is None and call.name not in _ROWWISE):
            return False
        if call.name == "reshape":
            before = [math.prod(value.aval.shape[:axis]) for value, axis in zip(values, (first, last), strict=True)]
            return params["dimensions"] is None and before[0] == before[1]
        if call.name == "pad":
            return first == last and not any(params["padding_config"][last])
        if call.name == "slice":
            return first == last and params["limit_indices"].count(self.count) == 1
        return call.name in (*_ROWWISE, "reduce_max", "reduce_min") or (call.name == "concatenate" and first == last)

    def passes(self) -> list[list[Call]]:
        """The totals, in groups of which each needs only those before it."""
        depths: dict[Value, int] = {}
        for call in self.calls:
            depth = max((depths.get(operand, 0) for operand in call.operands), default=0)
            depths |= dict.fromkeys(call.results, depth + (call in self.totals))
        found = sorted({depths[call.results[0]] for call in self.totals})
        return [[call for call in self.totals if depths[call.results[0]] == depth] for depth in found]

    def _unbroadcast(self, value: Value) -> set[Value]:
        """What a block makes this value from. Rows that are all alike are cheaper to make again than to read."""
        if self.axis(value) is None or value.call is None or value.call.name not in _ROWWISE:
            return {value}
        sources = {source for operand in value.call.operands for source in self._unbroadcast(operand)}
        return sources if all(self.axis(source) is None for source in sources) else {value}

    def add_up(self, totals: list[Call], known: dict[Value, Any]) -> None:
        """One pass over the rows. The last block overlaps the one before, and leaves out the rows that they share."""
        fixed = {operand for call in self.own for operand in call.operands if not self.moves(operand)}
        outer = {source for value in fixed for source in self._unbroadcast(value)}
        steps = graphs.behind([operand for call in totals for operand in call.operands], outer)
        given = list(dict.fromkeys(value for call in (*steps, *totals) for value in call.operands if value in outer))
        arrays = dict(zip(given, graphs.computed(given, known), strict=True))

        def block(carry: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
            start, local = jnp.minimum(carry[0], self.count - self.size), dict(arrays)
            sliced = {
                index: lax.dynamic_slice_in_dim(arrays[value], start, self.size, axis, allow_negative_indices=False)
                for index, value in enumerate(given)
                if (axis := self.axis(value)) is not None
            }
            fresh = start + np.arange(self.size, dtype=np.int32) >= carry[0] if self.count % self.size else None
            # Fused into the work on the lanes, these would keep it from being done several lanes at a time.
            sliced, fresh = lax.optimization_barrier((sliced, fresh))
            local |= {given[index]: array for index, array in sliced.items()}
            for call in steps:
                local[call.results[0]] = self._apply(call, [local[operand] for operand in call.operands])
            sums = [self._added(call, old, local, fresh) for call, old in zip(totals, carry[1], strict=True)]
            return carry[0] + self.size, sums

        first = [
            jnp.asarray(arrays[call.operands[0]])
            if call.name == "scatter-add"
            else jnp.full(call.results[0].aval.shape, _TOTALS[call.name][1], call.results[0].aval.dtype)
            for call in totals
        ]
        _, sums = lax.while_loop(lambda carry: carry[0] < self.count, block, (jnp.int32(0), first))
        known.update(zip((call.results[0] for call in totals), sums, strict=True))

    def _apply(self, call: Call, operands: list[Any]) -> Any:
        shapes = {name: shape for name, shape in call.equation.params.items() if name in _SHAPES}
        shapes = {name: tuple(self.size if n == self.count else n for n in shape) for name, shape in shapes.items()}
        return jaxprs.bind(call.equation, *operands, **shapes)[0]

    def _added(self, call: Call, total: Any, local: dict[Value, Any], fresh: Array | None) -> Any:
        (combine, blank), operands = _TOTALS[call.name], [local[operand] for operand in call.operands]
        if fresh is not None:
            index = max(index for index, operand in enumerate(call.operands) if self.moves(operand))
            array, axes = operands[index], (self.axis(call.operands[index]) or 0,)
            mask = lax.broadcast_in_dim(fresh, array.shape, axes)
            operands[index] = lax.select(mask, array, jnp.full_like(array, blank))
        if call.name == "scatter-add":
            return self._apply(call, [total, *operands[1:]])
        return combine(total, self._apply(call, operands))
