"""The hierarchy of a PyMC model: the variables whose prior has a scale that other free variables set."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsamplers.base.tracing import Model
from jaxsamplers.interop.pymc_graphs import Graphs, family
from jaxsamplers.maps.hierarchical import Hierarchical

#: Families whose last two parameters are the location and the scale of the value, under the transform named.
_SHIFTED = dict.fromkeys(["Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel"], "") | {"LogNormal": "log"}
_JOINT = {"MvNormal": "", "MvStudentT": ""}  # the same, with a covariance


def with_hierarchy(logdensity: Callable[..., Any], model: Any, graphs: Graphs) -> Model:
    """The log-density, and the priors whose scales move with the position."""
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.basic import get_underlying_scalar_constant_value
    from pytensor.tensor.exceptions import NotScalarConstantError

    parts, order, standard = [], {}, []
    for variable in model.free_RVs:  # parents come first
        node, transform = variable.owner, getattr(model.rvs_to_transforms[variable], "name", "")
        if (_SHIFTED | _JOINT).get(family(variable)) == transform:
            pair = model.replace_rvs_by_values(node.op.dist_params(node)[-2:])
            if not set(model.value_vars).isdisjoint(ancestors(pair[1:])):
                parts += pair
                order[model.rvs_to_values[variable].name] = family(variable) in _JOINT
            elif not transform and family(variable) in _SHIFTED and np.size(graphs.start[variable.name]) > 1:
                with contextlib.suppress(NotScalarConstantError):
                    standard += [variable.name] * (list(map(get_underlying_scalar_constant_value, pair)) == [0, 1])
    if not order:
        return Model(logdensity, standard=tuple(standard))
    function = graphs.function(parts)

    def priors(position: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
        found = function(position)
        pairs = zip(order.items(), found[::2], found[1::2], strict=True)
        return {
            name: (middle, jnp.linalg.cholesky(scale) if joint else scale) for (name, joint), middle, scale in pairs
        }

    return Hierarchical(logdensity, priors, order, standard=tuple(standard))
