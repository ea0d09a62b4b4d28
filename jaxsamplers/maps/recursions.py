"""A latent series that a model builds from its shocks by `scan` or `cumsum`, read as x_t = φ_t x_(t-1) + ψ_t θ_t + c_t.

Here θ is the site. The coefficients may be any functions of the other sites, and of entries of this one that are no
shocks, such as a first state. They are taken with the shocks at 0, so a misreading gives a poor map and no wrong one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxsamplers.base import graphs, jaxprs
from jaxsamplers.base.graphs import Call, Value
from jaxsamplers.maps import uses
from jaxsamplers.maps.uses import RESHAPES, RUNNING, SCALINGS, SHIFTS, Step, users


class Span(NamedTuple):
    """The entries of a site that are shocks: an interval of its axis of time."""

    axis: int
    start: int
    stop: int

    def cut(self, entries: Any, shape: tuple[int, ...]) -> Array:
        """Those of an array that broadcasts to the site's shape, with time first."""
        return jnp.moveaxis(jnp.broadcast_to(entries, shape), self.axis, 0)[self.start : self.stop]

    def paste(self, series: Array, rest: Array) -> Array:
        """The site's entries, with these in place of its shocks."""
        rest = jnp.moveaxis(rest, self.axis, 0)
        return jnp.moveaxis(jnp.concatenate([rest[: self.start], series, rest[self.stop :]]), 0, self.axis)


class Coefficients(NamedTuple):
    """Each has time first. The state before the first is 0, and the data read `offset` + `factor` x."""

    span: Span
    persistence: Array  # φ
    response: Array  # ψ
    drift: Array  # c
    offset: Array
    factor: Array


def _is_linear(call: Call, moving: Callable[[Value], bool]) -> bool:
    """Whether it is affine, entry by entry, in its operands that are `moving`."""
    if call.name in SCALINGS:
        first, second = map(moving, call.operands)
        return not second or (call.name == "mul" and not first)
    return call.name in (*SHIFTS, *RESHAPES, "neg")


def _running_sums(source: Value) -> list[tuple[Value, Call, np.ndarray]]:
    """Each that a site reaches entry by entry: its operand, the call, and the corner of the slice that was taken."""
    found, seen, waiting = [], set[Call](), [(source, np.zeros(source.aval.ndim, int))]
    while waiting:  # each call is passed once
        value, corner = waiting.pop()
        for call in (call for call in users(value) if call not in seen):
            seen.add(call)
            result, params = call.results[0], call.equation.params
            if call.name in RUNNING and not params["reverse"]:
                found.append((value, call, corner))
            elif (
                call.name == "slice" and set(params["strides"] or [1]) == {1} and 2 * result.aval.size > value.aval.size
            ):
                waiting.append((result, corner + params["start_indices"]))
            elif result.aval.shape == value.aval.shape and (
                _is_linear(call, lambda operand: bool(operand.sources & source.sources))
                or call.name in ("scatter", "scatter-mul")
            ):
                waiting.append((result, corner))
    return found


def _states(call: Call, shocks: Value) -> tuple[Value, bool] | None:
    """The series that a scan gives, and whether that is its carry. None unless it has one, which is linear."""
    constants, carry, series = jaxprs.scan_operands(call.equation, call.operands)
    outputs = [result for result in call.results[len(carry) :] if users(result)]
    if len(carry) != 1 or len(outputs) != 1 or shocks not in series or carry[0].aval.shape != shocks.aval.shape[1:]:
        return None
    inputs, results = graphs.graph(call.equation.params["jaxpr"], range(len(call.operands)), uses.is_jitted)
    moving = {len(constants), len(constants) + 1 + series.index(shocks)}
    calls = [step for step in graphs.behind(results[:1]) if step.results[0].sources & moving]
    if not (
        moving <= results[0].sources and all(_is_linear(step, lambda v: bool(v.sources & moving)) for step in calls)
    ):
        return None
    return outputs[0], results[call.results.index(outputs[0])] in (results[0], inputs[len(constants)])


@dataclasses.dataclass
class Recursion:
    call: Call
    shocks: Value  # its operand that comes from the site
    states: Value  # its result
    span: Span
    steps: list[Step]  # by which the data read the states

    @classmethod
    def find(cls, source: Value, barred: set[str]) -> "Recursion | None":
        """The one that a site drives, if no later sum mixes its states. It may involve no other `barred` site."""
        if len(found := _running_sums(source)) != 1:
            return None
        shocks, call, corner = found[0]
        axis = call.equation.params.get("axis", 0)
        given = _states(call, shocks) if call.name == "scan" else (call.results[0], True)
        whole = np.array_equal(np.delete(source.aval.shape, axis), np.delete(shocks.aval.shape, axis))
        if not (given and whole and all(uses.usable(value, barred - source.sources) for value in call.operands)):
            return None
        if uses.mixing(states := given[0]):
            return None
        reading = users(states) if given[1] else []
        steps = list(uses.steps_from(states, reading[0], barred)) if len(reading) == 1 else []
        return cls(
            call, shocks, states, Span(axis, int(corner[axis]), int(corner[axis]) + shocks.aval.shape[axis]), steps
        )

    def coefficients(self, site: Array, evaluate: Callable[[Array, list[Value]], list[Any]]) -> Coefficients:
        """`evaluate` gives values of the trace, with an array in place of the site."""
        ones = jnp.ones_like(self.span.cut(site, site.shape))
        quiet, pulse = self.span.paste(0 * ones, site), self.span.paste(ones, jnp.zeros_like(site))
        drift, response = jax.jvp(lambda site: evaluate(site, [self.shocks])[0], (quiet,), (pulse,))
        if self.call.name == "scan":
            persistence, response, drift = self._linearised(evaluate(quiet, self.call.operands), drift, response)
        else:
            persistence = jnp.ones_like(drift)
        offset, factor, _ = uses.composed(self.steps, functools.partial(evaluate, quiet), drift)
        parts = (jnp.broadcast_to(part, drift.shape) for part in (persistence, response, drift, offset, factor))
        return Coefficients(self.span, *(jnp.moveaxis(part, self.span.axis, 0).astype(site.dtype) for part in parts))

    def _linearised(self, operands: list[Any], shocks: Array, response: Array) -> tuple[Array, Array, Array]:
        constants, (first,), series = jaxprs.scan_operands(self.call.equation, operands)
        index = jaxprs.scan_operands(self.call.equation, self.call.operands)[2].index(self.shocks)
        body, zero = jaxpr_as_fun(self.call.equation.params["jaxpr"]), jnp.zeros_like(first)

        def advance(carry: Array, shocks: Array) -> Array:
            rows = *series[:index], shocks, *series[index + 1 :]
            return jax.vmap(lambda *row: body(*constants, carry, *row)[0])(*rows)  # type: ignore[no-any-return]

        drift, response = jax.jvp(functools.partial(advance, zero), (shocks,), (response,))
        persistence = jax.jvp(lambda carry: advance(carry, shocks), (zero,), (jnp.ones_like(zero),))[1]
        return persistence, response, jnp.concatenate([drift[:1] + persistence[:1] * first, drift[1:]])
