"""A joint log-density as a sum of terms, each element of which depends on few discrete entries.

The trace is followed back from its result, through whatever is linear in the values that depend on those entries, for
as long as that parts scopes. `where(all(conditions), value, -inf)` is a sum too: of the value, and of a term for each
condition that is 0 or -inf.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxsamplers.base import jaxprs
from jaxsamplers.interop.discrete.scopes import MOVES, Scopes, Value, lifted


class Part(NamedTuple):
    """A variable of the trace, as a number to add, or as a condition that must have the value `wanted`."""

    variable: Any
    wanted: bool | None = None


class Split(NamedTuple):
    """A term as the sum of others: those of these operands of an equation, by their places."""

    equation: Any
    parts: dict[int, Part]


class Factors(NamedTuple):
    splits: dict[Part, Split]  # A term comes before its parts.
    terms: dict[Part, np.ndarray]  # the scopes of those that are not split


def inlined(program: Any) -> Any:
    """A closed jaxpr with the calls of jitted functions opened."""

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        if equation.primitive.name in ("jit", "pjit", "closed_call"):
            return jaxprs.interpret(jaxprs.callee(equation), operands, apply, lambda value: value)
        return jaxprs.bind(equation, *operands)

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.in_avals]
    return jaxprs.traced(lambda *inputs: jaxprs.interpret(program, inputs, apply, lambda value: value), *shapes)[0]


def find(program: Any, inputs: Sequence[Value], scopes: Scopes) -> Factors:
    """Split the one result of an `inlined` program."""
    values = dict(zip(program.jaxpr.invars, inputs, strict=True))
    splits: dict[Part, Split] = {}

    def apply(equation: Any, operands: list[Value]) -> list[Value]:
        results = scopes.apply(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
        if len(results) == 1 and (found := results[0].scopes) is not None:
            for wanted in (True, False) if equation.outvars[0].aval.dtype == bool else (None,):
                parts = _parts(equation, operands, wanted)
                before = [np.zeros(1), *(np.unique(held) for at in parts if (held := operands[at].scopes) is not None)]
                deeper = any(operands[at].scopes is not None and part in splits for at, part in parts.items())
                if parts and (deeper or not np.isin(found, np.hstack(before)).all()):
                    splits[Part(equation.outvars[0], wanted)] = Split(equation, parts)
        return results

    jaxprs.interpret(program, inputs, apply, lifted)
    reached = dict.fromkeys([Part(program.jaxpr.outvars[0])])
    for part in reversed(splits):
        if part in reached:
            reached |= dict.fromkeys(inner for inner in splits[part].parts.values() if not _is_literal(inner))
    terms = {part: values.get(part.variable, Value()).scopes for part in reached if part not in splits}
    return Factors(
        {part: splits[part] for part in reversed(splits) if part in reached},
        {part: found for part, found in terms.items() if found is not None},
    )


def _is_literal(part: Part) -> bool:
    return isinstance(part.variable, Literal)


def _parts(equation: Any, operands: list[Value], wanted: bool | None) -> dict[int, Part]:
    """Empty if the equation is no sum."""
    name, sources = equation.primitive.name, equation.invars
    every = {at: Part(source, wanted) for at, source in enumerate(sources)}
    moving = [at for at, operand in enumerate(operands) if operand.scopes is not None]
    if len({source.aval.dtype.kind for source in (*sources[name == "select_n" :], *equation.outvars)}) > 1:
        return {}
    if wanted is not None:
        joined = "and" if wanted else "or"
        if name == "not":
            return {0: Part(sources[0], not wanted)}
        return every if name in MOVES or name in (joined, f"reduce_{joined}", "convert_element_type") else {}
    if sources[-1].aval.dtype.kind != "f":
        return {}
    if name in MOVES or name in ("add", "add_any", "sub", "neg", "reduce_sum", "convert_element_type"):
        return every
    if (name in ("mul", "dot_general") and len(moving) == 1) or (name in ("div", "gather") and moving == [0]):
        return {moving[0]: every[moving[0]]}
    if name == "select_n" and 0 not in moving:
        return {at: part for at, part in every.items() if at}
    if name == "select_n" and sources[0].aval.dtype == bool:
        for kept, other in ((2, operands[1]), (1, operands[2])):
            if other.scopes is None and other.constant is not None and np.all(other.constant() == -np.inf):
                return {0: Part(sources[0], kept == 2), kept: every[kept]}
    return {}


def evaluate(program: Any, factors: Factors, inputs: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The part of the log-density that depends on no discrete entry, and the terms."""
    values = dict(zip(program.jaxpr.constvars, program.consts, strict=True))
    values.update(zip(program.jaxpr.invars, inputs, strict=True))

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        values.update(zip(equation.outvars, results := jaxprs.bind(equation, *operands), strict=True))
        return results

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    def term(part: Part, weight: Any) -> Any:
        value = read(part.variable)
        if part.wanted is None:
            return weight * jnp.where(weight == 0, 0, value)
        return jnp.where((weight != 0) & (value != part.wanted), -jnp.inf, 0.0)

    jaxprs.interpret(program, inputs, apply, lambda value: value)
    weights, rest = {Part(program.jaxpr.outvars[0]): jnp.ones(())}, jnp.zeros(())
    for whole, split in factors.splits.items():
        for part, weight in zip(split.parts.values(), _transposed(split, weights.pop(whole), read), strict=True):
            if _is_literal(part):
                rest += term(part, weight).sum()
            else:
                weights[part] = weights.get(part, 0) + weight
    rest += sum(term(part, weight).sum() for part, weight in weights.items() if part not in factors.terms)
    return rest, [term(part, weights[part]) for part in factors.terms]


def _transposed(split: Split, weight: Any, read: Any) -> Sequence[Any]:
    """The weights of the parts, from that of their sum. A condition's only says whether it counts."""
    equation, name = split.equation, split.equation.primitive.name
    conditions = any(part.wanted is not None for part in split.parts.values())

    def linear(*parts: Any) -> Any:
        if name == "convert_element_type" or (conditions and name not in MOVES):
            return jnp.sum(sum(parts), equation.params.get("axes", ()))
        given = dict(zip(split.parts, parts, strict=True))
        return jaxprs.bind(equation, *(given.get(at, read(v)) for at, v in enumerate(equation.invars)))[0]

    avals = [part.variable.aval for part in split.parts.values()]
    result, transpose = jax.vjp(linear, *(jnp.zeros(aval.shape, float if conditions else aval.dtype) for aval in avals))
    return transpose(weight.astype(result.dtype))
