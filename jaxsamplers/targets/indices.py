"""Indices out of range. JAX takes the nearest entry for one, where NumPy would raise an error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util
from jax.lax import GatherScatterMode

from jaxsamplers.base import constants, jaxprs
from jaxsamplers.base.constants import Constant
from jaxsamplers.base.names import leaf_names
from jaxsamplers.base.trees import PyTree


class _Value(NamedTuple):
    constant: Constant = None
    sources: frozenset[str] = frozenset()  # the leaves of the position that it is computed from


def check(function: Callable[..., Any], position: PyTree, args: tuple[Any, ...] = ()) -> None:
    """Look at every index that the data decide. In a scan, that is at the steps where a sequence is at an extreme.

    Raises:
        ValueError: for one that is out of range, unless it is read with mode="clip" or mode="fill".
    """
    replay = getattr(function, "replay", None)
    program = (
        jax.extend.core.ClosedJaxpr(replay.jaxpr, replay.constants)
        if replay
        else jaxprs.traced(function, position, *args)[0]
    )
    inputs = [_Value(None, frozenset([name])) for name in leaf_names(position)]
    _run(program, inputs + list(map(_lifted, jax.tree.leaves(args))))


def _lifted(value: Any) -> _Value:
    return _Value(constants.of(value))


def _run(program: Any, inputs: list[_Value], caller: Any = None) -> list[_Value]:
    """A jitted function keeps the source lines of its first call, so a message gives the line of its `caller`."""
    return jaxprs.interpret(program, inputs, lambda equation, values: _apply(equation, values, caller), _lifted)


def _apply(equation: Any, operands: list[_Value], caller: Any) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if (inner := jaxprs.callee(equation)) is not None:
        return _run(inner, operands, caller or equation)
    if caller is not None and name.startswith(("gather", "scatter", "dynamic_slice")):
        equation = equation.replace(source_info=caller.source_info)
    if name == "scan" and params["length"]:
        _scan(equation, operands)
    elif name == "cond" and operands[0].constant is not None:
        return _run(params["branches"][int(operands[0].constant())], operands[1:])
    elif name == "dynamic_slice":
        for axis, start in enumerate(operands[1:]):
            if start.constant is not None and params["slice_sizes"][axis] == 1:
                _judge(equation, operands[0], axis, start.constant(), clamped=True)
    elif name.startswith(("gather", "scatter")) and operands[1].constant:
        numbers, mode = params["dimension_numbers"], params["mode"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        for column, axis in enumerate(axes):
            # Under vmap, x[i] becomes a slice of length 1 in the mode that clips.
            sliced = name == "gather" and axis not in numbers.collapsed_slice_dims and params["slice_sizes"][axis] == 1
            if sliced or mode != GatherScatterMode.CLIP:
                indices = operands[1].constant()[..., column]
                _judge(equation, operands[0], axis, indices, clamped=mode != GatherScatterMode.FILL_OR_DROP)
    sources = frozenset().union(*(operand.sources for operand in operands))
    return [_Value(value, sources) for value in constants.through(equation, [part.constant for part in operands])]


def _scan(equation: Any, operands: list[_Value]) -> None:
    fixed, carry, sequences = jaxprs.scan_operands(equation, operands)
    steps, length = {0}, equation.params["length"]
    for sequence, variable in zip(sequences, jaxprs.scan_operands(equation, equation.invars)[2], strict=True):
        if sequence.constant is not None and variable.aval.size and np.issubdtype(variable.aval.dtype, np.integer):
            rows = sequence.constant().reshape(length, -1)
            steps |= {int(rows.min(axis=1).argmin()), int(rows.max(axis=1).argmax())}

    def at(step: int, sequence: _Value) -> _Value:
        whole = sequence.constant
        return sequence if whole is None else _Value(lambda: np.asarray(whole()[step]))

    unknown = [_Value(None, part.sources) for part in carry]
    for step in steps:
        _run(equation.params["jaxpr"], [*fixed, *unknown, *(at(step, sequence) for sequence in sequences)])


def _judge(equation: Any, array: _Value, axis: int, indices: np.ndarray, *, clamped: bool) -> None:
    """An index that JAX does not clamp may be out of range on purpose, so it is refused only if it counts from 1."""
    size = equation.invars[0].aval.shape[axis]
    if not indices.size or (indices.min() >= 0 and indices.max() < size):
        return
    low, high = indices.min(), indices.max()
    from_one = high == size and low >= 1
    if clamped or (from_one and low == 1):
        what = f"an array made from {', '.join(sorted(array.sources))}" if array.sources else "an array"
        place = source_info_util.summarize(equation.source_info)
        raise ValueError(
            f"The index {high if high >= size else low - size} is out of range for axis {axis} of {what}, which has "
            f"{size} entries{f', at {place}' if place else ''}. "
            + ("Indices count from 0: subtract 1 from labels that count from 1. " if from_one else "")
            + 'JAX would silently use another entry. If that is meant, write x.at[index].get(mode="clip").'
        )
