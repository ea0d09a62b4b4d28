"""Replacing primitives in a traced function, at any depth of its loops and calls."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

#: By a primitive's name, a function of its operands and parameters with the same result type.
Rules = Mapping[str, Callable[..., Any]]


def replaced(function: Callable[..., Any], rules: Rules) -> Callable[..., Any]:
    """The same function, with `rules` in place of their primitives, and without what its result does not use."""

    def run(*args: Any) -> Any:
        traced, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        needed, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars), instantiate=True)
        results = jaxpr_as_fun(ClosedJaxpr(_rewritten(needed, rules), traced.consts))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return run


def _rewritten(part: Any, rules: Rules) -> Any:
    """A jaxpr, or any other parameter of an equation. What holds none of the primitives is returned as it is."""
    if type(part) is tuple:
        parts = tuple(_rewritten(item, rules) for item in part)
        return part if all(new is old for new, old in zip(parts, part, strict=True)) else parts
    if not hasattr(part, "eqns"):
        return part
    if getattr(part, "jaxpr", part) is not part:
        inner = _rewritten(part.jaxpr, rules)
        return part if inner is part.jaxpr else ClosedJaxpr(inner, part.consts)
    equations = [_equation(equation, rules) for equation in part.eqns]
    return (
        part if all(new is old for new, old in zip(equations, part.eqns, strict=True)) else part.replace(eqns=equations)
    )


def _equation(equation: Any, rules: Rules) -> Any:
    if (rule := rules.get(equation.primitive.name)) is not None:
        call = jax.jit(lambda *operands: rule(*operands, **equation.params))
        (new,) = jax.make_jaxpr(call)(*(operand.aval for operand in equation.invars)).eqns
        return equation.replace(primitive=new.primitive, params=new.params)
    params = {name: _rewritten(value, rules) for name, value in equation.params.items()}
    same = all(params[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=params)
