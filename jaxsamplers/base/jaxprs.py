"""Running and rewriting the equations of a trace."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

#: Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = dict.fromkeys(["jit", "pjit", "checkpoint", "remat2"], "jaxpr") | dict.fromkeys(
    ["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"
)
_OWN_RULES = ("custom_jvp", "custom_vjp", "custom_linear_solve")


def callee(equation: Any) -> Any:
    """The jaxpr that an equation calls, or None if it does anything else."""
    return equation.params.get(_CALLS.get(equation.primitive.name))


def name_of(equation: Any) -> str:
    """That of its primitive, or of the function if it has a derivative of its own, such as "xlogy"."""
    if equation.primitive.name == "custom_jvp_call":
        return str(_opened(callee(equation)).debug_info.func_name)
    return str(equation.primitive.name)


def _opened(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def value_of(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, getattr(literal.aval, "dtype", None))


def bind(equation: Any, *operands: Any, **changes: Any) -> list[Any]:
    """Apply an equation, with some of its parameters changed."""
    params = equation.primitive.get_bind_params(equation.params | changes)
    with equation.ctx.manager:
        results = equation.primitive.bind(*operands, **params)
    return list(results) if equation.primitive.multiple_results else [results]


def interpret(
    program: Any, inputs: Sequence[Any], apply: Callable[[Any, list[Any]], Sequence[Any]], lift: Callable[[Any], Any]
) -> list[Any]:
    """Run a jaxpr on values of any kind. `apply(equation, operands)` gives results, and `lift` takes in a constant."""
    jaxpr = _opened(program)
    known = dict(zip(jaxpr.constvars, map(lift, getattr(program, "consts", ())), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Any:
        return lift(value_of(variable)) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def scan_operands(equation: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants, the first carry and the sequences of a scan."""
    params = equation.params
    constants, carried = (
        map(len, params["ft_in"].unpack()[:2]) if "ft_in" in params else (params["num_consts"], params["num_carry"])
    )
    return operands[:constants], operands[constants : constants + carried], operands[constants + carried :]


def rewritten(part: Any, change: Callable[[Any], Any], *, everywhere: bool = False) -> Any:
    """A jaxpr, open or closed, with `change(equation)` in place of each equation at any depth for which it is not None.

    If nothing changes it is the same object. Only `everywhere` enters a function that has a derivative of its own.
    """

    def within(item: Any) -> Any:
        return rewritten(item, change, everywhere=everywhere)

    def equation(old: Any) -> Any:
        if (new := change(old)) is not None or (old.primitive.name.startswith(_OWN_RULES) and not everywhere):
            return old if new is None else new
        changed = {key: new for key, item in old.params.items() if (new := within(item)) is not item}
        return old.replace(params=old.params | changed) if changed else old

    if isinstance(part, tuple):  # the branches of a `cond`, or the parts of a linear solve
        parts = tuple(map(within, part))
        if all(new is old for new, old in zip(parts, part, strict=True)):
            return part
        return parts if type(part) is tuple else type(part)(*parts)
    if not hasattr(part, "eqns"):
        return part
    equations = list(map(equation, (jaxpr := _opened(part)).eqns))
    if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return part
    return jaxpr.replace(eqns=equations) if jaxpr is part else part.replace(jaxpr=jaxpr.replace(eqns=equations))


def calling(equation: Any, function: Callable[..., Any]) -> Any:
    """The equation with a call of `function` in place of its primitive. The result must have the same type."""
    avals = [variable.aval for variable in equation.invars]
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
    (new,) = jax.make_jaxpr(jax.jit(lambda *operands: function(*operands)))(*shapes).eqns
    return equation.replace(primitive=new.primitive, params=new.params)


def traced(function: Callable[..., Any], *example: Any) -> tuple[Any, Any]:
    """A closed jaxpr without the work that its result does not need, and the shapes of that result."""
    whole, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    needed, _ = dce_jaxpr(whole.jaxpr, [True] * len(whole.jaxpr.outvars), instantiate=True)
    return ClosedJaxpr(needed, whole.consts), output


def as_function(program: Any, output: Any) -> Callable[..., Any]:
    """A closed jaxpr as a function of pytrees, whose result is like `output`."""
    return lambda *args: jax.tree.unflatten(jax.tree.structure(output), jaxpr_as_fun(program)(*jax.tree.leaves(args)))


def replaced(function: Callable[..., Any], change: Callable[[Any], Any]) -> Callable[..., Any]:
    """The function, with its trace `rewritten` at each call."""

    def run(*args: Any) -> Any:
        program, output = traced(function, *args)
        return as_function(rewritten(program, change), output)(*args)

    return run


def frozen(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """The function as it is now, with copies of the arrays that it closes over."""
    program, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    copies = [part if isinstance(part, jax.Array) else np.array(part) for part in program.consts]
    return as_function(ClosedJaxpr(program.jaxpr, copies), output)
