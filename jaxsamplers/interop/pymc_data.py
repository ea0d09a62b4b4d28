"""A PyMC model that has been read, with other values of its `pm.Data`. The user's model is left as it was."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.interop.pymc_graphs import Graphs
from jaxsamplers.maps.hierarchical import Hierarchical
from jaxsamplers.targets.joint import Reading


def reader(
    model: Any, graphs: Graphs, first: Callable[[], Reading], read: Callable[[], tuple[Reading, Graphs]]
) -> Callable[[Any], Reading]:
    """A function for `Joint.given`. `first()` is the reading with these graphs, and `read()` reads the model now."""

    @functools.cache
    def shaped(shapes: tuple[tuple[Any, tuple[int, ...]], ...]) -> tuple[Reading, Graphs]:
        if all(np.shape(graphs.values[variable]) == shape for variable, shape in shapes):
            return first(), graphs
        with _holding(
            model, graphs, {variable: np.resize(graphs.values[variable], shape) for variable, shape in shapes}
        ):
            return read()

    def given(data: Any) -> Reading:
        values = _by_variable(graphs, data)
        if not checks.is_traced(data):
            with _holding(model, graphs, values):
                return read()[0]
        (density, start, fn), own = shaped(tuple((variable, value.shape) for variable, value in values.items()))
        for variable in own.folded.intersection(values):
            raise NotImplementedError(f"PyTensor needs the value of {variable.name} to build the model")
        changes: dict[str, Any] = {"function": own.with_values(density.function, values)}
        if isinstance(density, Hierarchical):
            changes["priors"] = own.with_values(density.priors, values)
        fn = dataclasses.replace(fn, function=own.with_values(fn.function, values))
        return Reading(dataclasses.replace(density, **changes), start, fn)

    return given


def _by_variable(graphs: Graphs, data: Any) -> dict[Any, Any]:
    named = {variable.name: variable for variable in graphs.named}
    if not isinstance(data, dict) or not set(data) <= set(named):
        found = sorted(set(data) - set(named)) if isinstance(data, dict) else "a tuple"
        raise TypeError(f"data must be a dict of the model's pm.Data, which are {sorted(named)}, but it has {found}")
    values = {}
    for name, value in data.items():
        variable, value = named[name], value if checks.is_traced(value) else np.asarray(value)
        if value.ndim != variable.ndim or (value.dtype.kind == "f" and "float" not in variable.dtype):
            raise TypeError(
                f"the model's {name} holds {variable.dtype} on {variable.ndim} axes, but each data set has "
                f"{value.dtype} on {value.ndim}"
            )
        values[variable] = value.astype(variable.dtype)
    return values


@contextlib.contextmanager
def _holding(model: Any, graphs: Graphs, values: dict[Any, Any]) -> Iterator[None]:
    """The model's data are these, and otherwise as they were when it was read. Each of their dims follows them."""
    wanted = {variable: graphs.values[variable] for variable in graphs.shared} | values
    for variable, value in values.items():
        for axis, size in zip(model.named_vars_to_dims.get(variable.name, ()), value.shape, strict=False):
            if model.dim_lengths.get(axis) in wanted:
                wanted[model.dim_lengths[axis]] = np.asarray(size)
    present = {variable: variable.get_value() for variable in wanted}
    try:
        for variable, value in wanted.items():
            variable.set_value(value)
        yield
    finally:
        for variable, value in present.items():
            variable.set_value(value)
