"""`vmap` for a CPU: lanes stay on the last axis, and shared values are computed once.

`jax.vmap` moves the mapped axis to the front at every broadcast, which leaves a short vector as the inner
loop and defeats SIMD. XLA then fuses a value into each of its consumers, and so computes it many times.
This module replays a traced function one equation at a time to avoid both. Equations that it has no rule
for go through `jax.vmap`, as does a whole function that it cannot replay. A value has lanes just where it would
under `vmap`, so the same branches run.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxsamplers.base.compiling import optimising
from jaxsamplers.base.jaxprs import bind
from jaxsamplers.base.trees import PyTree
from jaxsamplers.engine.vectorise import gamma, wide_loops
from jaxsamplers.engine.vectorise.batching import mapped_results
from jaxsamplers.engine.vectorise.products import for_the_library, is_real_product, shared_product
from jaxsamplers.engine.vectorise.short_sums import written_out

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 ceil clamp convert_element_type cos div eq erf erf_inv erfc exp exp2 expm1 "
    "floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt "
    "select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square sub tanh xor".split()
)
#: These only re-index their input, so XLA fuses them at no cost.
_VIEWS = frozenset(["broadcast_in_dim", "copy", "reshape", "slice", "split", "squeeze", "stop_gradient", "transpose"])
_FUSED = ELEMENTWISE | _VIEWS
#: XLA fuses whatever feeds a reduction, and the reduction itself into consumers.
_REDUCTIONS = frozenset(["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"])
_COMPARISONS = frozenset(["eq", "ge", "gt", "le", "lt", "ne"])
#: Each entry of the result is one of the inputs' entries, but for its sign.
_SELECTIONS = _VIEWS.union(
    "abs clamp concatenate cummax cummin dynamic_slice gather max min neg reduce_max reduce_min rev scatter-max "
    "scatter-min select_n sort stack top_k".split()
)
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
#: Work of up to this many operations is cheaper to repeat than to store.
_CHEAP = 8
#: That holds up to this many lanes, where a CPU's time goes on starting kernels. With more it goes on their work.
_FEW_LANES, _CHEAP_IN_MANY = 32, 2
#: None of these is cheap.
_DEAR = _REDUCTIONS.union(
    "atan2 cos div erf erf_inv erfc exp exp2 expm1 log log1p logistic pow rem rsqrt sin sqrt tanh".split()
)
_FEWEST = contextvars.ContextVar("fewest", default=wide_loops.FEWEST)


@contextlib.contextmanager
def under_vmap(copies: int) -> Iterator[None]:
    """Put round a `vmap` of functions that call `map_lanes`, whose arrays are then that many times as large."""
    token = _FEWEST.set(wide_loops.FEWEST // copies)
    try:
        yield
    finally:
        _FEWEST.reset(token)


@dataclasses.dataclass(eq=False)
class _Value:
    """A value of the function, with lanes last if `mapped`."""

    array: Any
    shape: tuple[int, ...]
    mapped: bool
    stores: set[int] = dataclasses.field(default_factory=set)  # the stored values that it would be fused into


@dataclasses.dataclass(eq=False)
class _Step:
    equation: Any
    inputs: list[_Value]
    outputs: list[_Value]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def wide(self) -> bool:
        return any(value.mapped for value in self.inputs) and wide_loops.suits(self.equation, _FEWEST.get())


def map_lanes(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)(*args)`. Its gain was measured on a CPU, so elsewhere it is that."""
    if jax.default_backend() != "cpu" or not optimising():
        return jax.vmap(function, -1, -1)(*args)
    leaves, treedef = jax.tree.flatten(args)
    shapes = [jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves]
    traced, output = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(treedef, shapes))
    try:
        results = _replay(traced, [_Value(leaf, leaf.shape[:-1], True) for leaf in leaves], leaves[0].shape[-1])
    except Exception:  # Another library's primitive may not be bound apart from the call that it was traced in.
        return jax.vmap(function, -1, -1)(*args)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _replay(program: Any, inputs: list[_Value], lanes: int, mapped: Sequence[bool] | None = None) -> list[Any]:
    """The program's results, with lanes last in those that are to be `mapped`: by default, all."""
    steps: list[_Step] = []
    outputs = _inline(program, inputs, steps, lanes)
    stored = _costly(steps, _shared(steps, outputs), lanes) | _tied(steps)
    for step in steps:
        if not (step.equation.effects or any(value.stores for value in step.outputs)):
            continue
        for value, array in zip(step.outputs, _apply(step, lanes), strict=True):
            if value in stored:
                array = wide_loops.apart(array, step.name) if step.wide else lax.optimization_barrier(array)
            value.array = array
    return _arrays(outputs, [True] * len(outputs) if mapped is None else mapped, lanes)


def _arrays(values: Sequence[_Value], mapped: Sequence[bool], lanes: int) -> list[Any]:
    return [_spread(v, v.shape, lanes) if flag else v.array for v, flag in zip(values, mapped, strict=True)]


def _inline(program: Any, inputs: Sequence[_Value], steps: list[_Step], lanes: int) -> list[_Value]:
    """Append the equations of a closed jaxpr to `steps`, opening the calls inside it."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(
        {var: _Value(c, var.aval.shape, False) for var, c in zip(jaxpr.constvars, program.consts, strict=True)}
    )

    def read(var: Any) -> _Value:
        return _Value(var.val, np.shape(var.val), False) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        sources, name = list(map(read, equation.invars)), equation.primitive.name
        mapped = [source.mapped for source in sources]
        if name in _CALLS:
            results = _inline(equation.params[_CALLS[name]], sources, steps, lanes)
        elif any(mapped) and (expansion := written_out(equation)):
            results = _inline(expansion, sources, steps, lanes)
        else:
            flags = _spreads(equation, mapped, lanes)
            results = [_Value(None, var.aval.shape, flag) for var, flag in zip(equation.outvars, flags, strict=True)]
            steps.append(_Step(equation, sources, results))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _spreads(equation: Any, mapped: list[bool], lanes: int) -> list[bool]:
    """Which results of an equation have lanes, given which of its inputs do."""
    name, params = equation.primitive.name, equation.params
    if name in _FUSED or not any(mapped):
        return [any(mapped)] * len(equation.outvars)
    if name == "cond" and not mapped[0]:
        branches = [_spreads_through(branch, mapped[1:], lanes) for branch in params["branches"]]
        return list(map(any, zip(*branches, strict=True)))
    if name == "while":
        return _carried(equation, mapped, lanes) or [True] * len(equation.outvars)
    return mapped_results(equation, mapped, lanes)


def _spreads_through(program: Any, mapped: list[bool], lanes: int) -> list[bool]:
    inputs = [_Value(None, var.aval.shape, flag) for var, flag in zip(program.jaxpr.invars, mapped, strict=True)]
    return [value.mapped for value in _inline(program, inputs, [], lanes)]


def _carried(loop: Any, mapped: list[bool], lanes: int) -> list[bool] | None:
    """Which of a loop's carried values have lanes. None if its turns may differ between lanes."""
    params = loop.params
    tested, used = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carried = mapped[used:]
    for _ in mapped[used:]:  # each pass but the last finds another carried value that has lanes
        results = _spreads_through(params["body_jaxpr"], mapped[tested:used] + carried, lanes)
        before, carried = carried, list(map(any, zip(carried, results, strict=True)))
        if carried == before:
            break
    return None if _spreads_through(params["cond_jaxpr"], mapped[:tested] + carried, lanes)[0] else carried


def _tied(steps: list[_Step]) -> set[_Value]:
    """The values that are compared with a selection from themselves, as in `x == x.max()`.

    They must be stored. Computed twice, they could be rounded in two ways, and then differ from themselves.
    """
    origins: dict[_Value, set[_Value]] = {}  # the results of arithmetic that a value's entries are taken from
    tied: set[_Value] = set()
    for step in steps:
        sources = [origins.get(value, set()) for value in step.inputs]
        if step.name in _COMPARISONS:
            tied |= sources[0] & sources[1]
        for value, var in zip(step.outputs, step.equation.outvars, strict=True):
            if jax.dtypes.issubdtype(getattr(var.aval, "dtype", bool), np.floating):
                origins[value] = set().union(*sources) if step.name in _SELECTIONS else {value}
    return tied


def _shared(steps: list[_Step], outputs: list[_Value]) -> set[_Value]:
    """The values that several kernels may need, or that a broadcast would repeat."""
    shared = set()
    for value in outputs:
        value.stores.add(id(value))
    for step in reversed(steps):
        fused = step.name in _FUSED
        wanted: set[int] = set()
        for value in step.outputs:
            repeated = len(value.stores) > 1 and step.name not in _VIEWS
            if repeated or (value.stores and step.wide):
                shared.add(value)
                value.stores = {id(value)}
            wanted |= value.stores
        if not (wanted or step.equation.effects):
            continue
        for source in step.inputs:
            source.stores |= wanted if fused else {id(step)}
            repeated = math.prod(source.shape) < math.prod(step.outputs[0].shape) if fused else False
            if repeated or (step.outputs and step.outputs[0].mapped and not source.mapped):
                source.stores |= {id(source), id(step)}
    return shared


def _costly(steps: list[_Step], shared: set[_Value], lanes: int) -> set[_Value]:
    """The values to store. A value's cost is the work that leads to it from the last ones stored.

    Over many lanes every reduction is stored, shared or not: fused into more work, it may take them one at a time.
    """
    many = lanes > _FEW_LANES
    stored: set[_Value] = set()
    behind: dict[_Value, set[_Step] | None] = {}  # None for more than is cheap
    for step in steps:
        if step.name not in _FUSED | _REDUCTIONS:
            continue
        parts = [behind.get(source, set()) for source in step.inputs]
        work = (set() if step.name in _VIEWS else {step}).union(*filter(None, parts))
        costly = None in parts or step.name in _DEAR or len(work) > (_CHEAP_IN_MANY if many else _CHEAP)
        for value in step.outputs:
            if (costly and value in shared) or (many and step.name in _REDUCTIONS):
                stored.add(value)
            else:
                behind[value] = None if costly else work
    return stored


def _spread(value: _Value, shape: tuple[int, ...], lanes: int) -> Any:
    """Broadcast a value to `shape` in every lane."""
    if value.mapped and value.shape == shape:
        return value.array
    axes = (*range(len(value.shape)), *([len(shape)] if value.mapped else []))
    return lax.broadcast_in_dim(value.array, (*shape, lanes), axes)


def _apply(step: _Step, lanes: int) -> list[Any]:
    equation, inputs, name, params = step.equation, step.inputs, step.name, step.equation.params
    arrays = [value.array for value in inputs]
    if not any(value.mapped for value in inputs):
        return bind(equation, *arrays)
    shape, mapped = step.outputs[0].shape if step.outputs else (), [value.mapped for value in step.outputs]
    real = is_real_product(equation)
    if step.wide and name in ("log", "log1p") and arrays[0].dtype == jnp.float64:
        return [wide_loops.log(arrays[0], plus_one=name == "log1p")]
    if step.wide and name == "exp" and arrays[0].dtype == jnp.float64:
        return [wide_loops.exp(arrays[0])]
    if step.wide and name == "logistic" and arrays[0].dtype == jnp.float64:
        return [1 / (1 + wide_loops.exp(-arrays[0]))]
    if step.wide and name in ("lgamma", "digamma"):
        return [getattr(gamma, name)(arrays[0])]
    if name in ELEMENTWISE:
        # Most of these take a plain number as it is, which saves tracing its broadcast.
        plain = [not (value.mapped or value.shape or name in ("add_any", "clamp", "select_n")) for value in inputs]
        return bind(equation, *(v.array if p else _spread(v, shape, lanes) for v, p in zip(inputs, plain, strict=True)))
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(arrays[0], (*shape, lanes), (*params["broadcast_dimensions"], len(shape)))]
    if name in ("reshape", "squeeze") and (name == "squeeze" or params["dimensions"] is None):
        return [lax.reshape(arrays[0], (*shape, lanes))]
    if name == "reduce_sum" and for_the_library(arrays[0].size):  # which would make the terms too, but slowly
        return bind(equation, lax.optimization_barrier(arrays[0]))
    if name in ("concatenate", "stack"):
        return bind(equation, *(_spread(value, value.shape, lanes) for value in inputs))
    if real and all(value.mapped and len(value.shape) == 1 for value in inputs) and not shape:
        return [jnp.sum(arrays[0] * arrays[1], axis=0)]
    if real and inputs[0].mapped != inputs[1].mapped:
        product = shared_product(equation, *(arrays[::-1] if inputs[0].mapped else arrays))
        if product is not None:
            return [product]
    # Where all lanes have the same indices, each index moves one contiguous row of lanes.
    if name == "gather" and not inputs[1].mapped:
        numbers = params["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        return bind(equation, *arrays, dimension_numbers=numbers, slice_sizes=(*params["slice_sizes"], lanes))
    if name == "scatter-add" and not inputs[1].mapped:
        (operand, indices, updates), numbers = inputs, params["dimension_numbers"]
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, len(updates.shape)))
        arrays = [_spread(operand, shape, lanes), indices.array, _spread(updates, updates.shape, lanes)]
        return bind(equation, *arrays, dimension_numbers=numbers)
    if name == "cond" and not inputs[0].mapped and "branches_platforms" not in params:
        # One branch for all lanes: it stays a real branch.
        def branch(program: Any) -> Callable[[], list[Any]]:
            return lambda: _replay(program, [_Value(v.array, v.shape, v.mapped) for v in inputs[1:]], lanes, mapped)

        return lax.switch(arrays[0], list(map(branch, params["branches"])))
    if name == "while" and _carried(equation, [value.mapped for value in inputs], lanes):
        return _common_loop(step, lanes)
    ins, outs = (tuple(-1 if value.mapped else None for value in values) for values in (inputs, step.outputs))
    return list(jax.vmap(lambda *arrays: tuple(bind(equation, *arrays)), ins, outs)(*arrays))


def _common_loop(step: _Step, lanes: int) -> list[Any]:
    """Replay a loop whose turns are the same in every lane."""
    params, mapped = step.equation.params, [value.mapped for value in step.outputs]
    tested, used = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def inputs(constants: list[_Value], arrays: Sequence[Any]) -> list[_Value]:
        carry = [_Value(array, v.shape, v.mapped) for array, v in zip(arrays, step.outputs, strict=True)]
        return [_Value(value.array, value.shape, value.mapped) for value in constants] + carry

    return lax.while_loop(
        lambda arrays: _replay(params["cond_jaxpr"], inputs(step.inputs[:tested], arrays), lanes, [False])[0],
        lambda arrays: _replay(params["body_jaxpr"], inputs(step.inputs[tested:used], arrays), lanes, mapped),
        _arrays(step.inputs[used:], mapped, lanes),
    )
