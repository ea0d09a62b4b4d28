"""Following a site through a model's trace, to see how its data read it.

It finds the effects that are written in the non-centred form, θ = l + s z, and the noise that a residual is divided by.
The location l, the scale s and the noise may be any functions of the other sites, and s may be a Cholesky factor.
It also finds the fields: effects with one scale, which the data read only through sums.
"""

import dataclasses
import graphlib
import math
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxsamplers.base import graphs
from jaxsamplers.base.graphs import Call, Value
from jaxsamplers.base.tracing import TracedFunction

_RESHAPES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")
_MOVES = (*_RESHAPES, "gather", "transpose")  # Each entry of the result is one of the first operand's.
_SHIFTS, _SCALINGS = ("add", "add_any", "sub"), ("div", "mul")
_SQUARES = ("integer_pow", "pow", "square")
_RUNNING = ("cumsum", "scan")  # sums along a series
#: A map would run these a second time at every step, so no location or scale is taken from behind them.
_DEAR = ("cholesky", "cond", "custom_linear_solve", "eigh", "fft", "lu", "scan", "triangular_solve", "while")


def _graph(function: TracedFunction, names: list[str]) -> tuple[dict[str, Value], list[Value]]:
    """The values that stand for the function's sites, and for its results. Custom derivatives are kept."""
    assert function.replay is not None
    program = ClosedJaxpr(function.replay.jaxpr, function.replay.constants)
    inputs, results = graphs.graph(program, names, lambda equation: equation.primitive.name in ("jit", "pjit"))
    return dict(zip(names, inputs, strict=True)), results


def _users(value: Value) -> list[Call]:
    """But for those that only check it."""
    kinds = ((call, getattr(call.results[0].aval, "dtype", bool)) for call in value.users if call.results)
    return [call for call, kind in kinds if jax.dtypes.issubdtype(kind, np.floating)]


def _result(call: Call) -> Value | None:
    """The only one, or the only one that is used."""
    results = call.results if len(call.results) == 1 else [result for result in call.results if _users(result)]
    return results[0] if len(results) == 1 else None


def _scalar(value: Value) -> Value | None:
    """The one number that a value repeats, if it does."""
    while value.aval.size > 1 and value.call and value.call.name in _RESHAPES:
        value = value.call.operands[0]
    return value if value.aval.size == 1 else None


@dataclasses.dataclass
class _Step:
    """Arithmetic on an effect, whose other operand does not depend on it."""

    call: Call
    other: Value
    leading: bool  # the effect is the first operand
    result: Value  # the effect, once it is done


def _multiple(matrix: Value, product: Value, barred: set[str]) -> _Step | None:
    """The scaling that made a matrix, if it is one number times a constant."""
    if matrix.call and matrix.call.name == "mul":
        for number, constant in (matrix.call.operands, matrix.call.operands[::-1]):
            if not constant.sources and (scalar := _scalar(number)) and _usable(scalar, barred):
                return _Step(matrix.call, scalar, True, product)
    return None


def _is_root(matrix: Value, source: Value, product: Value) -> bool:
    """Whether it is square and comes of a factorisation, so that the model already pays for one at each point."""
    shapes = matrix.aval.shape, source.aval.shape, product.aval.shape
    square = shapes == ((source.aval.size,) * 2, *[(source.aval.size,)] * 2)
    return square and any(call.name == "cholesky" for call in graphs.behind([matrix]))


def _steps(source: Value, call: Call, barred: set[str]) -> Iterator[_Step]:
    """The arithmetic that is done to every entry of a site, from this call on. It may not involve `barred` sites.

    Once the entries have been moved or mixed, only arithmetic with one number can be traced back to each.
    """
    value, moved, mixed = source, False, False
    while result := _result(call):  # each turn goes further along a finite trace
        leading = call.operands[0] is value
        other, resized = call.operands[leading % len(call.operands)], result.aval.size != source.aval.size
        if call.name in _MOVES and leading:
            moved |= resized or call.name not in _RESHAPES
        elif call.name in _RUNNING or (call.name == "dot_general" and not other.sources):
            moved = mixed = True
        elif call.name == "dot_general" and (multiple := _multiple(other, result, barred)):
            moved = mixed = True
            yield multiple
        elif call.name == "dot_general" and not (moved or other.sources & barred) and _is_root(other, source, result):
            yield _Step(call, other, leading, result)
        elif call.name in (*_SCALINGS, *_SHIFTS * (not mixed)) and (leading or call.name != "div"):
            moved |= resized
            operand = _scalar(other) or (None if moved else other)
            if operand is None or not _usable(operand, barred):
                return
            yield _Step(call, operand, leading, result)
        else:
            return
        if len(_users(result)) != 1:
            return
        value, call = result, _users(result)[0]


def _noise(source: Value, call: Call, barred: set[str]) -> Value | None:
    """The σ, if the calls from this one on make a residual r that is linear in a value, and then take (r / σ)²."""
    value, noise = source, None
    while result := _result(call):  # each turn goes further along a finite trace
        leading = call.operands[0] is value
        other = call.operands[leading % len(call.operands)]
        if noise and (call.name in _SQUARES or (call.name == "mul" and other is value)):
            return noise
        if call.name == "div" and leading and other.sources and not noise:
            noise = _scalar(other)
            if not _usable(noise, barred):
                return None
        elif call.name in _RUNNING or (call.name in (*_MOVES, "slice") and leading):
            pass
        elif call.name not in (*_SHIFTS, "mul", "dot_general") or other.sources & barred:
            return None
        if len(_users(result)) != 1:
            return None
        value, call = result, _users(result)[0]
    return None


def _mixing(source: Value) -> set[str]:
    """The kinds of sum that a site's entries go into, before any reduces them to one number."""
    found, seen, waiting = set[str](), set[Call](), [source]
    while waiting:  # each call is passed once
        for call in set(_users(waiting.pop())) - seen:
            seen.add(call)
            results = [result for result in call.results if result.aval.size > 1]
            found |= {call.name} & {*_RUNNING, "conv_general_dilated", "dot_general"} if results else set()
            waiting += results
    return found


def _usable(value: Value | None, barred: set[str]) -> bool:
    if value is None or value.sources & barred:
        return False
    return not any(call.name in _DEAR for call in graphs.behind([value]))


class Effects:
    """The centred sites of a log-density's companion, and the `standard` ones that it multiplies by a moving scale.

    `order` has each after all that it depends on. With None for `standard`, the trace is not read.
    """

    def __init__(self, function: TracedFunction, names: list[str], standard: Collection[str] | None) -> None:
        self._steps: dict[str, list[_Step]] = {}
        self._noises: dict[str, Value] = {}
        self._alike: set[str] = set()  # the sites whose entries have one scale
        priors, self._parents = function.companion, dict[str, frozenset[str]]()
        self.order = [name for _, name, _ in sorted(priors.output)] if priors else []
        self._joint = [name for _, name, joint in sorted(priors.output) if joint] if priors else []
        if standard is None or function.may_fail or function.replay is None or (priors and priors.replay is None):
            return
        if priors:
            results = jax.tree.unflatten(jax.tree.structure(priors.output), _graph(priors, names)[1])
            for (rank, name, joint), (location, scale) in results.items():  # One call may make the priors of several.
                self._parents[name] = (location.sources | scale.sources).difference(self.order[rank:])
                self._alike |= {name} if _scalar(scale) and not joint else set()
        self._inputs = _graph(function, names)[0]
        for name in standard:
            source, barred = self._inputs[name], self._descendants(name)
            paths = [list(_steps(source, call, barred)) for call in _users(source)]
            paths = [
                path for path in paths if any(step.other.sources and step.call.name not in _SHIFTS for step in path)
            ]
            if len(paths) == 1:
                self._steps[name] = paths[0]
                self._parents[name] = frozenset().union(*(step.other.sources for step in paths[0]))
                scalings = (step for step in paths[0] if step.call.name not in _SHIFTS)
                self._alike |= {name} if all(step.other.aval.size == 1 for step in scalings) else set()
        for name, parents in self._parents.items():
            source = self._steps[name][-1].result if name in self._steps else self._inputs[name]
            noises = [_noise(source, call, self._descendants(name)) for call in _users(source)]
            # A centred site's own prior is one such square.
            noises = [noise for noise in noises if not (noise and noise.sources <= parents)]
            if len(noises) == 1 and noises[0]:
                self._noises[name], self._parents[name] = noises[0], parents | noises[0].sources
        sorter = graphlib.TopologicalSorter({name: sorted(its) for name, its in self._parents.items()})
        self.order = [name for name in sorter.static_order() if name in self._parents]

    def _descendants(self, name: str) -> set[str]:
        """With the site itself."""
        found = {name}
        for _ in self._parents:  # each pass reaches the next generation
            found |= {child for child, parents in self._parents.items() if parents & found}
        return found

    @property
    def non_centred(self) -> tuple[str, ...]:
        return tuple(self._steps)

    @property
    def joint(self) -> list[str]:
        """The sites whose priors have a Cholesky factor, in either form."""
        factored = [name for name, steps in self._steps.items() if any(s.call.name == "dot_general" for s in steps)]
        return self._joint + factored

    def fields(self, most: int) -> list[str]:
        """Those with at most so many entries, and series of any length."""
        sites = {name: self._inputs[name] for name in self.order if name in self._alike}
        kinds = {name: _mixing(site) for name, site in sites.items() if site.aval.size > 1}
        return [name for name, its in kinds.items() if (its if sites[name].aval.size <= most else its & {*_RUNNING})]

    def _at(self, position: dict[str, Array], wanted: list[Value]) -> list[Any]:
        known = {value: jnp.asarray(position[site], value.aval.dtype) for site, value in self._inputs.items()}
        return graphs.computed(wanted, known)

    def gain(self, name: str, position: dict[str, Array]) -> Any:
        """1 / σ², for the noise σ of a site's data. It is 1 if that is fixed, or is not known."""
        if name not in self._noises:
            return 1.0
        return 1 / jnp.reshape(self._at(position, [self._noises[name]])[0], ()).astype(position[name].dtype) ** 2

    def use(self, name: str, position: dict[str, Array]) -> tuple[Array, Array, Array | None]:
        """The l, s and R of a non-centred site at a position. Its effect is l + s z, or with a matrix l + s R z."""
        steps, shape, dtype = self._steps[name], position[name].shape, position[name].dtype
        location, scale, root = jnp.zeros((), dtype), jnp.ones((), dtype), None
        for step, other in zip(steps, self._at(position, [step.other for step in steps]), strict=True):
            if step.call.name == "dot_general":
                (contracted,) = step.call.equation.params["dimension_numbers"][0][step.leading]
                matrix = jnp.moveaxis(other, contracted, 1).astype(dtype)
                root = matrix * scale if root is None else jnp.matmul(matrix * scale, root, precision="highest")
                location, scale = jnp.sum(matrix * location, axis=1), jnp.ones((), dtype)
                continue
            one = math.prod(np.shape(other)) == 1
            other = jnp.broadcast_to(other, np.shape(other) if one else step.result.aval.shape)
            other = other.reshape(() if one else shape).astype(dtype)
            if step.call.name in _SCALINGS:
                factor = other if step.call.name == "mul" else 1 / other
                location, scale = location * factor, scale * factor
            elif step.call.name == "sub":
                location, scale = (location - other, scale) if step.leading else (other - location, -scale)
            else:
                location = location + other
        return location, scale, root
