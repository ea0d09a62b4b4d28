"""Making the real numbers that are written in a model part of its data, so that changing one compiles nothing."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxsamplers.base import jaxprs
from jaxsamplers.base.trees import float_dtype

#: What is worked out on the host where all its operands are literals, since a compiled loop would repeat it each step.
_FOLDED: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative}
_FOLDED |= {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "convert_element_type": np.asarray}


def as_constant(program: Any) -> Any:
    """The closed jaxpr, with its finite real literals in one more constant. Those inside its calls stay as they are.

    So does the exponent of a power, since XLA has far quicker forms for the ones that it knows.
    """
    jaxpr, numbers = program.jaxpr, []
    room = sum(len(equation.invars) for equation in jaxpr.eqns)

    def run(vector: Any, consts: list[Any], *inputs: Any) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(variable: Any) -> Any:
            return jaxprs.value_of(variable) if isinstance(variable, Literal) else known[variable]

        def lifted(value: Any) -> Any:
            if not (
                isinstance(value, np.ndarray) and value.dtype == float_dtype() and not value.ndim and np.isfinite(value)
            ):
                return value
            numbers.append(value)
            return jax.lax.index_in_dim(vector, len(numbers) - 1, keepdims=False)

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, list(map(read, equation.invars))
            if name in _FOLDED and all(isinstance(value, np.ndarray) for value in operands):
                with np.errstate(all="ignore"):
                    if (dtype := equation.outvars[0].aval.dtype).kind == "f":
                        known[equation.outvars[0]] = np.asarray(_FOLDED[name](*operands), dtype)
                        continue
            operands = [value if (name, index) == ("pow", 1) else lifted(value) for index, value in enumerate(operands)]
            known.update(zip(equation.outvars, jaxprs.bind(equation, *operands), strict=True))
        return list(map(read, jaxpr.outvars))

    def shape(aval: Any) -> Any:
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    shapes = (
        [shape(variable.aval) for variable in jaxpr.constvars],
        *(shape(variable.aval) for variable in jaxpr.invars),
    )
    opened = jax.make_jaxpr(run)(jax.ShapeDtypeStruct((room,), float_dtype()), *shapes)
    vector = np.pad(np.array(numbers, float_dtype()), (0, room - len(numbers)))
    count = 1 + len(program.consts)
    inner = opened.jaxpr
    closed = inner.replace(
        constvars=[*inner.constvars, *inner.invars[:count]], invars=inner.invars[count:], debug_info=jaxpr.debug_info
    )
    return ClosedJaxpr(closed, [*opened.consts, vector, *program.consts])
