"""The hierarchy of a PyMC model: the variables whose prior has a scale that other free variables set."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxsamplers.maps.sites import Prior, Visit

#: Families whose last two parameters are the location and the scale of the value, under the transform named.
_SHIFTED = dict.fromkeys(["Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel"], "") | {"LogNormal": "log"}
_JOINT = {"MvNormal": "", "MvStudentT": ""}  # the same, with a covariance


def walk(model: Any, start: dict[str, Any], as_function: Callable[[list[Any]], Any]) -> Callable[[Visit], None] | None:
    """The `walk` of a `Hierarchical`, or None if the model has no such variable.

    `as_function` turns graphs of the model's values into a JAX function of a position.
    """
    from pytensor.graph.traversal import ancestors

    priors = {}
    for variable in model.free_RVs:
        node, transform = variable.owner, getattr(model.rvs_to_transforms[variable], "name", "")
        family = type(node.op).__name__.removesuffix("RV").removeprefix("PyMC")
        if (_SHIFTED | _JOINT).get(family) == transform:
            graphs = model.replace_rvs_by_values(node.op.dist_params(node)[-2:])
            if not set(model.value_vars).isdisjoint(ancestors(graphs[1:])):
                priors[model.rvs_to_values[variable].name] = as_function(graphs), family in _JOINT
    names = [model.rvs_to_values[variable].name for variable in model.free_RVs]  # parents come first

    def run(visit: Visit) -> None:
        position = dict(start)
        for name in names:
            prior = None
            if name in priors:
                function, joint = priors[name]
                location, scale = function(position)
                prior = Prior(location, jnp.linalg.cholesky(scale) if joint else scale, joint)
            position[name] = visit(name, prior)

    return run if priors else None
