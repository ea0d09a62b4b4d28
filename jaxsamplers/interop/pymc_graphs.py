"""PyTensor graphs as JAX functions, with a model's data as they were when it was read."""

import contextlib
import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.interop import special
from jaxsamplers.results.extras import need


def family(variable: Any) -> str:
    """The name of its distribution, such as "Normal"."""
    return type(variable.owner.op).__name__.removesuffix("RV").removeprefix("PyMC")


def with_checks(graphs: list[Any]) -> list[Any]:
    """PyMC's JAX backend drops checks such as sigma > 0, so they become zero density first, as in the others."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out

    graph = FunctionGraph(outputs=graphs, copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch, ignore_newtrees=True).rewrite(graph)
    in2out(*_logit_rewrites(), ignore_newtrees=True).rewrite(graph)
    return list(graph.outputs)


def _logit_rewrites() -> list[Any]:
    """A Bernoulli law given by its logit needs one softplus. PyMC takes two, and a sigmoid to check that 0 ≤ p ≤ 1."""
    import pytensor.tensor as pt
    from pytensor.graph.rewriting.basic import PatternNodeRewriter

    def bound(number: int) -> dict[str, Any]:
        def equals(value: Any) -> bool:
            found = pt.get_underlying_scalar_constant_value(value, raise_not_constant=False)
            return all(value.type.broadcastable) and not hasattr(found, "owner") and bool(found == number)

        return {"pattern": "bound", "constraint": equals}

    chance, not_nan = (pt.sigmoid, "logit"), (pt.ge, "logit", -np.inf)
    once = (pt.neg, (pt.softplus, (pt.switch, "success", (pt.neg, "logit"), "logit")))
    rules: list[tuple[Any, Any]] = [
        ((pt.switch, "success", (pt.log, chance), (pt.log1p, (pt.neg, chance))), once),  # PyMC 5
        ((pt.switch, "success", (pt.log, chance), (pt.log, (pt.sub, bound(1), chance))), once),  # PyMC 6
        ((pt.ge, chance, bound(0)), not_nan),
        ((pt.le, chance, bound(1)), not_nan),
    ]
    return [PatternNodeRewriter(*rule, allow_multiple_clients=True) for rule in rules]


class Graphs:
    """Later calls of `pm.set_data` change nothing here, nor does writing to an array that the model was built from."""

    def __init__(self, model: Any) -> None:
        from pytensor.compile import SharedVariable
        from pytensor.graph.traversal import graph_inputs
        from pytensor.tensor import TensorConstant, TensorType

        roots = [*model.basic_RVs, *model.deterministics, *model.potentials, *model.rvs_to_values.values()]
        inputs = list(dict.fromkeys([*model.data_vars, *graph_inputs(roots), *model.dim_lengths.values()]))
        shared: list[Any] = [old for old in inputs if isinstance(old, SharedVariable) and hasattr(old.type, "dtype")]
        self.values: dict[Any, Any] = {variable: variable.get_value() for variable in shared}
        self.values |= {old: old.data.copy() for old in inputs if isinstance(old, TensorConstant) and old.ndim}
        self.shared, self.named = shared, list(model.data_vars)
        # A whole number may be a size, which JAX must know as it traces.
        self.data = [old for old in shared if isinstance(old.type, TensorType) and (old.ndim or "float" in old.dtype)]
        self.folded: set[Any] = set()  # the data that some graph holds as constants
        self.inputs, point = list(model.value_vars), model.initial_point(random_seed=0)
        discrete = {variable.name for variable in model.discrete_value_vars}
        self.start = {name: as_float(value) for name, value in point.items() if name not in discrete}
        self.blanks = {name: np.zeros_like(value) for name, value in point.items() if name in discrete}

    def constant(self, graph: Any) -> Any:
        """The value of a graph that no random variable's value enters."""
        from pytensor.compile.mode import Mode

        return self.replaced([graph], {})[0].eval(mode=Mode("py", "fast_compile").including("ShapeOpt", "canonicalize"))

    def constant_data(self, variables: list[Any]) -> dict[str, np.ndarray]:
        """The `pm.Data` that these variables depend on, by name."""
        from pytensor.graph.traversal import ancestors

        used = set(ancestors(variables))
        return {
            old.name: self.values[old]
            for old in self.named
            if old in used and isinstance(self.values.get(old), np.ndarray)
        }

    def replaced(self, graphs: list[Any], inputs: dict[Any, Any]) -> list[Any]:
        """With these variables replaced, and all other data made constant."""
        from pytensor.graph.replace import graph_replace
        from pytensor.graph.traversal import graph_inputs

        self.folded |= set(graph_inputs(graphs)).intersection(self.shared).difference(inputs)
        constants = {
            old: old.type.make_constant(value)
            for old, value in self.values.items()
            if old in self.shared or not np.array_equal(old.data, value, equal_nan=True)
        }
        return graph_replace(graphs, constants | inputs, strict=False) if constants or inputs else graphs

    def with_values(self, function: Callable[..., Any], values: dict[Any, Any]) -> Callable[..., Any]:
        """A function of these graphs, on other data of the same shapes. They may be traced, but not `folded`."""

        def call(position: dict[str, Any]) -> Any:
            own, self.values = self.values, self.values | values
            try:
                return function(position)
            finally:
                self.values = own

        return call

    def function(self, graphs: list[Any]) -> Callable[[dict[str, Any]], Any]:
        """Of a position, to which discrete variables may be added. Those that are not are 0.

        Data stay out of the graph if they can, or PyTensor would fold them into its constants.
        """
        if self.data:
            try:
                jax.eval_shape(function := self._function(graphs, self.data), self.start | self.blanks)
            except Exception:  # the data set a shape. Any other fault is raised again below.
                pass
            else:
                return function
        return self._function(graphs, [])

    def _function(self, graphs: list[Any], data: list[Any]) -> Callable[[dict[str, Any]], Any]:
        # With every shape known, PyTensor folds the length of a scan to a constant, as JAX needs.
        examples = {old: (self.start | self.blanks)[old.name] for old in self.inputs} | {
            old: self.values[old] for old in data
        }
        stand_ins = {old: old.type.clone(shape=np.shape(example))(old.name) for old, example in examples.items()}

        @functools.cache
        def converted(_precision: np.dtype) -> Any:
            """PyTensor gives JAX the constants in the precision of the moment."""
            try:
                with jax.core.eval_context(), _any_width():
                    return _jax_backend().get_jaxified_graph([*stand_ins.values()], self.replaced(graphs, stand_ins))
            except NotImplementedError as error:
                raise TypeError(f"the model uses an operation that PyTensor cannot give to JAX: {error}") from error

        def function(position: dict[str, Any]) -> Any:
            # A number is given as an array of one, since JAX would compile a bare one in.
            arrays = [jnp.asarray(self.values[old].ravel()).reshape(np.shape(self.values[old])) for old in data]
            graph, known = converted(float_dtype()), self.blanks | position
            with _any_width():
                return graph(*(jnp.asarray(known[variable.name]) for variable in self.inputs), *arrays)

        converted(float_dtype())
        return function


@contextlib.contextmanager
def _any_width() -> Iterator[None]:
    """A graph asks for 64 bits, whether or not JAX has them on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield


def _interpolation(op: Any, **_: Any) -> Callable[[Any], Any]:
    """The density of `pm.Interpolated`, which is linear between its points and 0 beyond them."""
    points = op.spline.get_knots()
    if len(op.spline.get_coeffs()) != len(points):
        raise NotImplementedError("a spline that is not linear")
    return lambda value: jnp.interp(value, points, op.spline.get_coeffs(), left=0, right=0)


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
    from pymc.distributions.dist_math import SplineWrapper
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.scalar.math import BetaInc, Erfc, Erfcinv, Erfcx, Softplus

    jax_funcify.register(SplineWrapper, _interpolation)
    jax_funcify.register(BetaInc, lambda op, **_: special.betainc)
    jax_funcify.register(Erfc, lambda op, **_: special.erfc)
    jax_funcify.register(Erfcx, lambda op, **_: special.erfcx)
    jax_funcify.register(Softplus, lambda op, **_: special.softplus)
    if importlib.util.find_spec("tensorflow_probability") is None:  # PyTensor would ask for it
        jax_funcify.register(Erfcinv, lambda op, **_: lambda value: -ndtri(value / 2) / 2**0.5)
    return backend
