"""Running a PyTensor graph of random variables for many draws at once, in NumPy. Nothing is compiled.

PyTensor's own functions make one draw a call, and it has many a law that it cannot give to JAX.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Value(NamedTuple):
    """A variable's value. If it `varies` between draws, they lie along an extra first axis."""

    array: Any
    varies: bool = False


class Forward:
    """It keeps the batched form of each operation that it has met."""

    def __init__(self, data: dict[Any, Any]) -> None:
        self.data = {variable: Value(value) for variable, value in data.items()}
        self.batched: dict[Any, tuple[list[Any], list[Any], list[Any]]] = {}

    def __call__(
        self, outputs: Sequence[Any], given: dict[Any, np.ndarray], rng: np.random.Generator, count: int
    ) -> list[np.ndarray]:
        """`count` draws of the outputs, each from one row of the variables that are `given`.

        A draw is NaN if its law has no sampler, or its parameters are invalid.
        """
        known = self.data | {variable: Value(rows, True) for variable, rows in given.items()}
        with np.errstate(all="ignore"):
            return [_rows(value, count) for value in self._graph(outputs, known, rng, count)]

    def _graph(self, outputs: Sequence[Any], known: dict[Any, Value], rng: Any, count: int) -> list[Value]:
        buffers = _buffers(nodes := _ordered(outputs, known))
        for node in nodes:
            inputs = [_looked_up(variable, known) for variable in node.inputs]
            results = inputs[1:2] if node in buffers else self._node(node, inputs, rng, count)
            known = dict(zip(node.outputs, results, strict=True)) | known
        return [_looked_up(variable, known) for variable in outputs]

    def _node(self, node: Any, inputs: list[Value], rng: Any, count: int) -> list[Value]:
        from pytensor.compile.builders import OpFromGraph
        from pytensor.raise_op import CheckAndRaise
        from pytensor.scan.op import Scan
        from pytensor.tensor.random.op import RandomVariable
        from pytensor.tensor.shape import Shape, Shape_i

        op = node.op
        if isinstance(op, RandomVariable):
            return [Value(None), Value(_drawn(node, inputs[1], inputs[2:], rng, count), True)]
        if isinstance(op, OpFromGraph):
            return self._graph(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)), rng, count)
        if isinstance(op, Scan):
            return self._scan(node, inputs, rng, count)
        if not any(value.varies for value in inputs):
            return [Value(array) for array in _performed(node, [value.array for value in inputs])]
        if isinstance(op, Shape | Shape_i) and not inputs[0].array.dtype.hasobject:
            return [Value(array) for array in _performed(node, [inputs[0].array[0]])]
        if isinstance(op, CheckAndRaise):
            passed = np.all([_rows(value, count) for value in inputs[1:]], axis=0)
            value = _rows(inputs[0], count)
            return [inputs[0] if passed.all() else Value(np.where(_aligned(passed, value.ndim), value, np.nan), True)]
        if not any(value.varies and value.array.dtype.hasobject for value in inputs):
            with contextlib.suppress(Exception):  # it has no batched form, or some row is invalid
                return self._at_once(node, inputs)
        return _row_by_row(node, inputs, count)

    def _at_once(self, node: Any, inputs: list[Value]) -> list[Value]:
        from pytensor.graph.replace import vectorize_graph
        from pytensor.tensor import tensor

        if (key := (node, *(value.varies for value in inputs))) not in self.batched:
            single = [old if old.owner is None and hasattr(old, "data") else old.type() for old in node.inputs]
            many = [
                tensor(dtype=old.type.dtype, shape=(None, *getattr(old.type, "shape", ()))) if value.varies else old
                for old, value in zip(single, inputs, strict=True)
            ]
            outputs = vectorize_graph(node.clone_with_new_inputs(single).outputs, dict(zip(single, many, strict=True)))
            self.batched[key] = many, outputs, _ordered(outputs, many)
        many, outputs, steps = self.batched[key]
        if any(hasattr(step.op, "core_op") and not getattr(step.op.core_op, "gufunc_spec", None) for step in steps):
            raise NotImplementedError  # PyTensor would loop, and take every row's result to have the first one's shape
        known = {variable: Value(value.array) for variable, value in zip(many, inputs, strict=True)}
        for step in steps:
            arrays = _performed(step, [_looked_up(variable, known).array for variable in step.inputs])
            known |= zip(step.outputs, map(Value, arrays), strict=True)
        return [Value(known[variable].array, True) for variable in outputs]

    def _scan(self, node: Any, inputs: list[Value], rng: Any, count: int) -> list[Value]:
        """The inputs are the steps, the sequences, the states' buffers, the untraced states, the lengths of the other
        outputs, and the constants. A draw that has met the stopping condition keeps its last state.
        """
        op, info = node.op, node.op.info
        taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        cuts = np.cumsum([1, info.n_seqs, len(taps), len(node.outputs) - len(taps) - info.n_nit_sot, info.n_nit_sot])
        (steps,), sequences, buffers, untraced, _, constants = (
            inputs[low:high] for low, high in zip([0, *cuts], [*cuts, None], strict=True)
        )
        depths = [-min(lags) for lags in taps]
        paths = [list(_rows(part, count).swapaxes(0, 1)[:depth]) for part, depth in zip(buffers, depths, strict=True)]
        paths += [[] for _ in range(info.n_nit_sot)]
        stopped = np.zeros(count, bool)
        for step in range(int(steps.array)):
            now = [Value(part.array[:, step] if part.varies else part.array[step], part.varies) for part in sequences]
            now += [Value(path[lag], True) for path, lags in zip(paths, taps, strict=False) for lag in lags]
            known = dict(zip(op.inner_inputs, [*now, *untraced, *constants], strict=True))
            results = self._graph(op.inner_outputs, known, rng, count)
            for path, value in zip(paths, results, strict=False):
                rows = _rows(value, count)
                path.append(np.where(_aligned(stopped, rows.ndim), path[-1], rows) if stopped.any() else rows)
            untraced = results[len(paths) : len(paths) + len(untraced)]
            if info.as_while and (stopped := stopped | _rows(results[-1], count).astype(bool)).all():
                break
        return [Value(np.stack(path, axis=1), True) for path in paths] + untraced


def _ordered(outputs: Sequence[Any], known: Any) -> list[Any]:
    from pytensor.graph.traversal import toposort

    return list(toposort(outputs, blockers=list(known)))


def _buffers(nodes: list[Any]) -> set[Any]:
    """Those that write a scan's first states into an empty array with room for every step. The states alone will do."""
    from pytensor.scan.op import Scan
    from pytensor.tensor.basic import AllocEmpty
    from pytensor.tensor.subtensor import IncSubtensor

    feeding = [part.owner for node in nodes if isinstance(node.op, Scan) for part in node.inputs if part.owner]
    writes = [node for node in feeding if isinstance(node.op, IncSubtensor) and node.inputs[0].owner]
    return {node for node in writes if isinstance(node.inputs[0].owner.op, AllocEmpty)}


def _looked_up(variable: Any, known: dict[Any, Value]) -> Value:
    if variable in known:
        return known[variable]
    return Value(variable.get_value(borrow=True) if hasattr(variable, "get_value") else variable.data)


def _rows(value: Value, count: int) -> np.ndarray:
    return np.broadcast_to(value.array, (count, *np.shape(value.array)[value.varies :]))


def _aligned(rows: np.ndarray, ndim: int) -> np.ndarray:
    """With axes of length 1 added after the first, up to `ndim` in all."""
    return rows.reshape(len(rows), *[1] * (ndim - rows.ndim), *rows.shape[1:])


def _performed(node: Any, arrays: list[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, arrays, storage)
    return [cell[0] for cell in storage]


def _filled(rows: list[Any], shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Stacked, with NaN for each None. Rows of several shapes, as a boolean index gives, make an array of objects."""
    shape = next((np.shape(row) for row in rows if row is not None), shape)
    if shape is None:
        raise ValueError("no draw has valid parameters")
    rows = [np.full(shape, np.nan) if row is None else row for row in rows]
    return np.stack(rows) if all(np.shape(row) == shape for row in rows) else np.fromiter(rows, object, len(rows))


def _row_by_row(node: Any, inputs: list[Value], count: int) -> list[Value]:
    results: list[Any] = [[None] * len(node.outputs)] * count
    for row in range(count):
        with contextlib.suppress(ValueError, IndexError):
            results[row] = _performed(
                node, [np.asarray(part.array[row]) if part.varies else part.array for part in inputs]
            )
    return [Value(_filled(list(column)), True) for column in zip(*results, strict=True)]


def _drawn(node: Any, size: Value, parameters: list[Value], rng: np.random.Generator, count: int) -> np.ndarray:
    op, arrays = node.op, [_rows(part, count) for part in parameters]
    batches = [array.shape[1 : array.ndim - core] for array, core in zip(arrays, op.ndims_params, strict=True)]
    batch = np.broadcast_shapes(*batches) if size.array is None else tuple(map(int, size.array))
    valid = np.ones(count, bool)
    for part in parameters:
        valid &= ~np.isnan(part.array).reshape(count if part.varies else 1, -1).any(axis=1)
    # PyTensor's samplers broadcast their parameters. One of the user's own may index them.
    if type(op).__module__.startswith(("pytensor.", "pymc.")) and not hasattr(op, "_random_fn") and valid.all():
        aligned = [
            _aligned(array, 1 + len(batch) + core) if part.varies else part.array
            for array, part, core in zip(arrays, parameters, op.ndims_params, strict=True)
        ]
        with contextlib.suppress(Exception):
            draws = np.asarray(op.rng_fn(rng, *aligned, (count, *batch)), node.outputs[1].dtype)
            if draws.ndim == 1 + node.outputs[1].ndim and draws.shape[: 1 + len(batch)] == (count, *batch):
                return draws
    rows: list[Any] = [None] * count
    for row in np.flatnonzero(valid):
        try:
            one = op.rng_fn(rng, *(array[row, ...] for array in arrays), None if size.array is None else batch)
            rows[row] = np.asarray(one, node.outputs[1].dtype)
        except NotImplementedError:
            break
        except ValueError:
            continue
    core = node.outputs[1].type.shape[len(batch) :]
    return _filled(rows, None if None in core else (*batch, *core))
