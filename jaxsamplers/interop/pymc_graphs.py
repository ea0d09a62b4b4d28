"""PyTensor graphs as JAX functions, with a model's data as they were when it was read."""

import importlib.util
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxsamplers.results.extras import need


class Graphs:
    """Later calls of `pm.set_data` change nothing here."""

    def __init__(self, model: Any, start: dict[str, Any]) -> None:
        from pytensor.compile import SharedVariable

        lengths = [length for length in model.dim_lengths.values() if isinstance(length, SharedVariable)]
        data: list[Any] = [variable for variable in model.data_vars if isinstance(variable, SharedVariable)]
        self.values = {variable: variable.get_value() for variable in (*data, *lengths)}
        # A whole number may be a size, which JAX must know as it traces.
        self.data = [variable for variable in data if variable.ndim or variable.dtype.startswith("float")]
        self.inputs, self.start = list(model.value_vars), start

    def replaced(self, graphs: list[Any], inputs: dict[Any, Any]) -> list[Any]:
        """With these variables replaced, and all other data made constant."""
        import pytensor.tensor as pt
        from pytensor.graph.replace import graph_replace

        constants = {old: old.type.filter_variable(pt.constant(value)) for old, value in self.values.items()}
        return graph_replace(graphs, constants | inputs, strict=False) if constants or inputs else graphs

    def function(self, graphs: list[Any]) -> Callable[[dict[str, Any]], Any]:
        """Of a position. Data stay out of the graph if they can, or PyTensor would fold them into its constants."""
        if self.data:
            try:
                jax.eval_shape(function := self._function(graphs, self.data), self.start)
            except Exception:  # the data set a shape. Any other fault is raised again below.
                pass
            else:
                return function
        return self._function(graphs, [])

    def _function(self, graphs: list[Any], data: list[Any]) -> Callable[[dict[str, Any]], Any]:
        stand_ins = {variable: variable.type() for variable in data}
        try:
            graph = _jax_backend().get_jaxified_graph(
                [*self.inputs, *stand_ins.values()], self.replaced(graphs, stand_ins)
            )
        except NotImplementedError as error:
            raise TypeError(f"the model uses an operation that PyTensor cannot give to JAX: {error}") from error

        def function(position: dict[str, Any]) -> Any:
            # A number is given as an array of one, since JAX would compile a bare one in.
            arrays = [jnp.asarray(np.ravel(self.values[old])).reshape(np.shape(self.values[old])) for old in data]
            with warnings.catch_warnings():  # the graph asks for 64 bits, whether or not JAX has them on
                warnings.filterwarnings("ignore", "Explicitly requested dtype")
                return graph(*(jnp.asarray(position[variable.name]) for variable in self.inputs), *arrays)

        return function


def _erfcx(value: Any) -> Any:
    """Where it overflows its slope is left at zero, which a branch that is not taken can multiply."""
    value = jnp.asarray(value, jnp.result_type(value, float))
    huge = value < 1 - np.sqrt(np.log(jnp.finfo(value.dtype).max))
    return jnp.where(huge, jax.lax.stop_gradient(special.erfcx(value)), special.erfcx(jnp.where(huge, 0, value)))


def _erfc(value: Any) -> Any:
    """The same, where it has rounded to 2 and the branch takes the log of 2 less it."""
    found = special.erfc(value)
    return jnp.where(found == 2, jax.lax.stop_gradient(found), found)


def _jax_backend() -> Any:
    """Importing this switches JAX's x64 mode and asks XLA for 100 CPU devices. Both are put back."""

    def global_x64() -> bool:
        with ThreadPoolExecutor(1) as elsewhere:  # another thread sees past any `with jax.enable_x64`
            return elsewhere.submit(lambda: jax.config.values["jax_enable_x64"]).result()

    x64, flags = global_x64(), os.environ.get("XLA_FLAGS")
    try:
        backend = need("pymc.sampling.jax", "pymc", "from_pymc")
    finally:
        if global_x64() != x64:
            jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.scalar.math import Erfc, Erfcinv, Erfcx

    jax_funcify.register(Erfc, lambda op, **_: _erfc)
    if importlib.util.find_spec("tensorflow_probability") is None:  # PyTensor would ask for it, for censored normals
        jax_funcify.register(Erfcx, lambda op, **_: _erfcx)
        jax_funcify.register(Erfcinv, lambda op, **_: lambda value: -special.ndtri(value / 2) / 2**0.5)
    return backend
