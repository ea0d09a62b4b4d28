"""The scope of each element of each value in a trace: the discrete entries that it can depend on.

A scope may be too large, which costs time, and is never too small. A primitive with no rule makes every element of its
results depend on all that its operands do.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxsamplers.base import constants, jaxprs
from jaxsamplers.base.constants import Constant

#: Entries in a scope, beyond which the rest are not recorded. It could not be enumerated in any case.
WIDEST = 24
_ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp "
    "convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac "
    "integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg nextafter not or polygamma pow "
    "reduce_precision regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic "
    "shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta".split()
)
#: These only move elements.
MOVES = frozenset(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack".split()
)


class Value(NamedTuple):
    scopes: np.ndarray | None = None  # the number of each element's scope, where 0 is the empty one. None if all are.
    constant: Constant = None  # its value at one setting of the discrete entries, unless the position decides it


def lifted(value: Any) -> Value:
    return Value(None, constants.of(value))


class Scopes:
    """Sets of entries by their numbers. Scope i + 1 is the entry i alone."""

    def __init__(self, count: int) -> None:
        self.sets: list[tuple[int, ...]] = [(), *((entry,) for entry in range(count))]
        self.numbers = {entries: number for number, entries in enumerate(self.sets)}

    def _number(self, entries: Any) -> int:
        key = tuple(sorted(entries)[: WIDEST + 1])
        if key not in self.numbers:
            self.numbers[key] = len(self.sets)
            self.sets.append(key)
        return self.numbers[key]

    def union(self, *arrays: Any) -> np.ndarray:
        """Elementwise, with broadcasting."""
        total = np.asarray(arrays[0])
        for array in arrays[1:]:
            mixed = (total != array) & (np.minimum(total, array) > 0)
            pairs = [np.broadcast_to(side, mixed.shape)[mixed].tolist() for side in (total, array) if mixed.any()]
            total = np.array(np.maximum(total, array))
            if pairs:
                found = {
                    pair: self._number({*self.sets[pair[0]], *self.sets[pair[1]]})
                    for pair in set(zip(*pairs, strict=True))
                }
                total[mixed] = [found[pair] for pair in zip(*pairs, strict=True)]
        return total

    def along(self, array: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
        """The union along some axes, which are kept with length 1. By default, along all."""
        for axis in range(array.ndim) if axes is None else axes:
            rows = np.moveaxis(array, axis, 0)
            while len(rows) > 1:
                half = (len(rows) + 1) // 2
                rows = self.union(rows[:half], rows[-half:])
            array = np.moveaxis(rows if len(rows) else np.zeros((1, *rows.shape[1:]), np.int32), 0, axis)
        return array

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        return jaxprs.interpret(program, inputs, self.apply, lifted)

    def apply(self, equation: Any, operands: list[Value]) -> list[Value]:
        """The results of one equation."""
        values = constants.through(equation, [operand.constant for operand in operands])
        if (inner := jaxprs.callee(equation)) is not None:
            return self.run(inner, operands)
        if all(operand.scopes is None for operand in operands):
            return [Value(None, value) for value in values]
        if equation.primitive.name == "scan" and equation.params["length"]:
            found = self._scan(equation, operands)
        elif equation.primitive.name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in equation.params["branches"]]
            found = [self.union(*map(_array, (operands[0], *results))) for results in zip(*branches, strict=True)]
        else:
            found = self._primitive(equation, operands)
        return [
            Value(np.broadcast_to(scopes, result.aval.shape) if np.any(scopes) else None, value)
            for scopes, result, value in zip(found, equation.outvars, values, strict=True)
        ]

    def _primitive(self, equation: Any, operands: list[Value]) -> list[np.ndarray]:
        name, params, results = equation.primitive.name, equation.params, equation.outvars
        arrays = [
            np.broadcast_to(_array(value), v.aval.shape) for value, v in zip(operands, equation.invars, strict=True)
        ]
        if name == "select_n" and operands[0].scopes is None and operands[0].constant is not None:
            return [np.choose(operands[0].constant().astype(int), arrays[1:])]
        if name in _ELEMENTWISE:
            return [self.union(*arrays)]
        if name in MOVES:
            return constants.evaluate(equation, arrays)
        if (name.startswith("reduce_") and "axes" in params) or name in ("argmax", "argmin"):
            return [self.along(arrays[0], params["axes"]).reshape(results[0].aval.shape)]
        if name in ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "sort"):
            return [self.along(self.union(*arrays), [params.get("axis", params.get("dimension"))])] * len(results)
        if name in ("cholesky", "eigh", "lu", "qr", "svd"):
            whole = self.along(arrays[0], [-2, -1])[..., 0, 0]
            return [whole.reshape(whole.shape + (1,) * (result.aval.ndim - whole.ndim)) for result in results]
        if name == "triangular_solve":
            return [self.union(self.along(arrays[0], [-2, -1]), self.along(arrays[1], [-1 - params["left_side"]]))]
        if name == "dot_general":
            return [self._product(arrays, *params["dimension_numbers"])]
        if name == "gather":
            return [self._gather(equation, arrays, operands[1].constant)]
        if name == "dynamic_slice":
            return [self._slice(params["slice_sizes"], arrays[0], operands[1:])]
        placed = operands[2:] if name == "dynamic_update_slice" else operands[1:2]
        if all(index.scopes is None and index.constant is not None for index in placed):
            indices = (index.constant() for index in placed)  # type: ignore[misc]
            if name == "dynamic_update_slice":
                return constants.evaluate(equation, [*arrays[:2], *indices])
            if name.startswith("scatter"):
                return [self._scatter(equation, arrays[0], next(indices), arrays[2])]
        return [self.union(*(self.along(array).reshape(()) for array in arrays))] * len(results)

    def _product(self, arrays: list[np.ndarray], summed: Any, batch: Any) -> np.ndarray:
        left, right = (
            np.moveaxis(self.along(array, axes), (*axes, *shared), range(len(axes) + len(shared))).squeeze(
                tuple(range(len(axes)))
            )
            for array, axes, shared in zip(arrays, summed, batch, strict=True)
        )
        count = len(batch[0])
        wider = np.expand_dims(right, tuple(range(count, left.ndim)))
        return self.union(left.reshape(left.shape + (1,) * (right.ndim - count)), wider)

    def _gather(self, equation: Any, arrays: list[np.ndarray], constant: Constant) -> np.ndarray:
        """Along an axis whose index is not fixed, an element may come from anywhere."""
        (source, chosen), numbers = arrays, equation.params["dimension_numbers"]
        found = np.expand_dims(self.along(chosen, [-1])[..., 0], numbers.offset_dims)
        if not source.any():
            return found
        free = [axis for at, axis in enumerate(numbers.start_index_map) if constant is None or chosen[..., at].any()]
        source = np.broadcast_to(self.along(source, free), source.shape)
        indices = np.zeros(chosen.shape, np.int32) if constant is None else constant()
        options = {"mode": lax.GatherScatterMode.CLIP, "fill_value": None}
        return self.union(found, constants.evaluate(equation, [source, indices], **options)[0])

    def _slice(self, sizes: Sequence[int], source: np.ndarray, starts: list[Value]) -> np.ndarray:
        for axis, (size, start) in enumerate(zip(sizes, starts, strict=True)):
            if start.scopes is None and start.constant is not None:
                first = np.clip(start.constant(), 0, source.shape[axis] - size)
                source = source[(*[slice(None)] * axis, slice(first, first + size))]
            else:
                source = self.union(self.along(source, [axis]), _array(start))
        return source

    def _scatter(self, equation: Any, base: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        params, found = equation.params, np.append(0, base.ravel()).astype(np.int32)

        def added(values: Any) -> Any:
            return lax.scatter_add(
                np.zeros(base.shape), indices, values, params["dimension_numbers"], mode=params["mode"]
            )

        # The transpose of adding the updates reads, for each, the place where it lands. One that is dropped reads 0.
        with jax.core.eval_context(), jax.enable_x64(True):
            places = jax.vjp(added, np.zeros(updates.shape))[1](np.arange(1.0, base.size + 1).reshape(base.shape))[0]
        places = np.asarray(places).astype(int).ravel()
        if equation.primitive.name == "scatter" and params["update_jaxpr"] is None:
            found[places] = 0
        for place, scope in set(zip(places.tolist(), updates.ravel().tolist(), strict=True)):
            found[place] = self._number({*self.sets[found[place]], *self.sets[scope]})
        return found[1:].reshape(base.shape)

    def _scan(self, equation: Any, operands: list[Value]) -> list[np.ndarray]:
        fixed, carry, sequences = jaxprs.scan_operands(equation, operands)
        length, results = equation.params["length"], equation.outvars[len(carry) :]
        stacked = [np.zeros(result.aval.shape, np.int32) for result in results]
        whole = [
            np.issubdtype(variable.aval.dtype, np.integer) if isinstance(variable.aval.dtype, np.dtype) else False
            for variable in equation.outvars[: len(carry)]
        ]
        for step in range(length)[:: -1 if equation.params["reverse"] else 1]:
            found = self.run(equation.params["jaxpr"], [*fixed, *carry, *(_row(part, step) for part in sequences)])
            # A counter is computed now, or its last value would recurse through every step.
            carry = [
                Value(value.scopes, constants.of(value.constant()) if counts and value.constant else None)
                for value, counts in zip(found, whole, strict=False)
            ]
            for rows, value in zip(stacked, found[len(carry) :], strict=True):
                rows[step] = _array(value)
        return [*map(_array, carry), *stacked]


def _array(value: Value) -> np.ndarray:
    return np.zeros((), np.int32) if value.scopes is None else value.scopes


def _row(sequence: Value, step: int) -> Value:
    scopes, whole = sequence
    return Value(None if scopes is None else scopes[step, ...], whole and (lambda: whole()[step, ...]))
