"""A trace as a graph of values and calls, which can be walked in either direction and run in part."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import jax

from jaxsamplers.base import jaxprs


@dataclasses.dataclass(eq=False)
class Value:
    """An input, a constant, or a result of a call."""

    aval: Any
    sources: frozenset[Any] = frozenset()  # the names of the inputs that it depends on
    constant: Any = None
    call: "Call | None" = None
    users: list["Call"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Call:
    rank: int  # in the order of the trace
    equation: Any
    operands: list[Value]
    results: list[Value]

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)


def graph(program: Any, names: Sequence[Any], opens: Callable[[Any], bool]) -> tuple[list[Value], list[Value]]:
    """The inputs and the results of a closed jaxpr. An equation that it `opens` gives way to those that it calls."""
    calls: list[Call] = []

    def lift(constant: Any) -> Value:
        return Value(jax.typeof(constant), constant=constant)

    def apply(equation: Any, operands: list[Value]) -> list[Value]:
        if opens(equation):
            return jaxprs.interpret(jaxprs.callee(equation), operands, apply, lift)
        calls.append(call := Call(len(calls), equation, operands, []))
        sources = frozenset().union(*(operand.sources for operand in operands))
        call.results += [Value(result.aval, sources, call=call) for result in equation.outvars]
        for operand in dict.fromkeys(operands):
            operand.users.append(call)
        return call.results

    inputs = [Value(aval, frozenset([name])) for name, aval in zip(names, program.in_avals, strict=True)]
    return inputs, jaxprs.interpret(program, inputs, apply, lift)


def behind(wanted: Iterable[Value], known: Collection[Value] = ()) -> list[Call]:
    """The calls that lead to these values from those that are known, in order."""
    calls, waiting = set(), list(wanted)
    while waiting:  # each call is added once
        if (value := waiting.pop()) not in known and value.call and value.call not in calls:
            calls.add(value.call)
            waiting += value.call.operands
    return sorted(calls, key=lambda call: call.rank)


def computed(wanted: Sequence[Value], known: dict[Value, Any]) -> list[Any]:
    """Their arrays. What is found on the way is added to `known`."""
    for call in behind(wanted, known):
        operands = [known.get(operand, operand.constant) for operand in call.operands]
        known.update(zip(call.results, jaxprs.bind(call.equation, *operands), strict=True))
    return [known.get(value, value.constant) for value in wanted]
