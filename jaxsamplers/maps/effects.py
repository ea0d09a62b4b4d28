"""Following a site through a model's trace, to see how its data read it.

It finds the effects that are written in the non-centred form, θ = l + s z, and the noise that a residual is divided by.
The location l, the scale s and the noise may be any functions of the other sites.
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


def _steps(source: Value, call: Call, barred: set[str]) -> Iterator[_Step]:
    """The arithmetic that is done to every entry of a site, from this call on. It may not involve `barred` sites.

    Once the entries have been moved or mixed, only arithmetic with one number can be traced back to each.
    """
    value, moved, mixed = source, False, False
    while len(call.results) == 1:  # each turn goes further along a finite trace
        leading, result = call.operands[0] is value, call.results[0]
        other, resized = call.operands[leading % len(call.operands)], result.aval.size != source.aval.size
        if call.name in _MOVES and leading:
            moved |= resized or call.name not in _RESHAPES
        elif call.name == "dot_general" and not other.sources:
            moved = mixed = True
        elif call.name in (*_SCALINGS, *_SHIFTS * (not mixed)) and (leading or call.name != "div"):
            moved |= resized
            operand = _scalar(other) or (None if moved else other)
            if operand is None or not _usable(operand, barred):
                return
            yield _Step(call, operand, leading)
        else:
            return
        if len(_users(result)) != 1:
            return
        value, call = result, _users(result)[0]


def _noise(source: Value, call: Call, barred: set[str]) -> Value | None:
    """The σ, if the calls from this one on make a residual r that is linear in a value, and then take (r / σ)²."""
    value, noise = source, None
    while len(call.results) == 1:  # each turn goes further along a finite trace
        leading, result = call.operands[0] is value, call.results[0]
        other = call.operands[leading % len(call.operands)]
        if noise and (call.name in _SQUARES or (call.name == "mul" and other is value)):
            return noise
        if call.name == "div" and leading and other.sources and not noise:
            noise = _scalar(other)
            if not _usable(noise, barred):
                return None
        elif call.name in (*_MOVES, "slice") and leading:
            pass
        elif call.name not in (*_SHIFTS, "mul", "dot_general") or other.sources & barred:
            return None
        if len(_users(result)) != 1:
            return None
        value, call = result, _users(result)[0]
    return None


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
        priors, self._parents = function.companion, dict[str, frozenset[str]]()
        self.order = [name for _, name, _ in sorted(priors.output)] if priors else []
        if standard is None or function.may_fail or function.replay is None or (priors and priors.replay is None):
            return
        if priors:
            results = jax.tree.unflatten(jax.tree.structure(priors.output), _graph(priors, names)[1])
            for (rank, name, _), (location, scale) in results.items():  # One call may make the priors of several.
                self._parents[name] = (location.sources | scale.sources).difference(self.order[rank:])
        self._inputs = _graph(function, names)[0]
        for name in standard:
            source, barred = self._inputs[name], self._descendants(name)
            paths = [list(_steps(source, call, barred)) for call in _users(source)]
            paths = [path for path in paths if any(step.other.sources and step.call.name in _SCALINGS for step in path)]
            if len(paths) == 1:
                self._steps[name] = paths[0]
                self._parents[name] = frozenset().union(*(step.other.sources for step in paths[0]))
        for name, parents in self._parents.items():
            source = self._steps[name][-1].call.results[0] if name in self._steps else self._inputs[name]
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

    def _at(self, position: dict[str, Array], wanted: list[Value]) -> list[Any]:
        known = {value: jnp.asarray(position[site], value.aval.dtype) for site, value in self._inputs.items()}
        return graphs.computed(wanted, known)

    def gain(self, name: str, position: dict[str, Array]) -> Any:
        """1 / σ², for the noise σ of a site's data. It is 1 if that is fixed, or is not known."""
        if name not in self._noises:
            return 1.0
        return 1 / jnp.reshape(self._at(position, [self._noises[name]])[0], ()).astype(position[name].dtype) ** 2

    def use(self, name: str, position: dict[str, Array]) -> tuple[Array, Array]:
        """The location and the scale of a non-centred site, at a position."""
        steps, shape, dtype = self._steps[name], position[name].shape, position[name].dtype
        location, scale = jnp.zeros((), dtype), jnp.ones((), dtype)
        for step, other in zip(steps, self._at(position, [step.other for step in steps]), strict=True):
            one = math.prod(np.shape(other)) == 1
            other = jnp.broadcast_to(other, np.shape(other) if one else step.call.results[0].aval.shape)
            other = other.reshape(() if one else shape).astype(dtype)
            if step.call.name in _SCALINGS:
                factor = other if step.call.name == "mul" else 1 / other
                location, scale = location * factor, scale * factor
            elif step.call.name == "sub":
                location, scale = (location - other, scale) if step.leading else (other - location, -scale)
            else:
                location = location + other
        return location, scale
