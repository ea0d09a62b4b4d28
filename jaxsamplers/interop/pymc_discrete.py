"""The discrete free variables of a PyMC model: those that need no value, and the supports of the others."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsamplers.interop.discrete.summing import Summed
from jaxsamplers.interop.pymc_graphs import Graphs, family
from jaxsamplers.results.parameters import Sites

_TRIALS = {"Binomial": 0, "BetaBinomial": 0, "Multinomial": 0, "DirichletMultinomial": 0, "HyperGeometric": 2}


def free(model: Any) -> list[Any]:
    return [variable for variable in model.free_RVs if model.rvs_to_values[variable] in model.discrete_value_vars]


def childless(model: Any) -> list[Any]:
    """Those on which no other term depends, such as missing counts. Their probabilities sum to 1."""
    from pytensor.graph.traversal import ancestors

    found: list[Any] = []
    for variable in reversed(free(model)):
        others = [other for other in (*model.basic_RVs, *model.potentials) if other not in (variable, *found)]
        if all(ancestor.owner is not variable.owner for ancestor in ancestors(others)):
            found.insert(0, variable)
    return found


def summed(model: Any, graphs: Graphs, variables: list[Any], joint: Callable[[Sites], Any]) -> Summed:
    import pytensor.tensor as pt

    names = [model.rvs_to_values[variable].name for variable in variables]
    ends = [pt.as_tensor(end).astype("float64") for variable in variables for end in _bounds(variable)]
    function = graphs.function(model.replace_rvs_by_values(ends))

    def bounds(position: Sites, discrete: Sites) -> dict[str, tuple[Any, Any]]:
        found = function(position | discrete)
        return dict(zip(names, zip(found[::2], found[1::2], strict=True), strict=True))

    return Summed(
        lambda position, discrete: joint(position | discrete), bounds, {name: graphs.blanks[name] for name in names}
    )


def _bounds(variable: Any) -> tuple[Any, Any]:
    """Two graphs between which all its values lie. They are infinite for a law that is not known to have any."""
    import pytensor.tensor as pt
    from pytensor.graph.replace import graph_replace

    node, kind = variable.owner, family(variable)
    if kind in ("Truncated", "Censored"):
        base = (
            node.inputs[0] if kind == "Censored" else node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()
        )
        low, high = _bounds(base)
        return pt.clip(low, *node.inputs[-2:]), pt.clip(high, *node.inputs[-2:])
    if kind.endswith("Mixture"):
        lows, highs = zip(*map(_bounds, node.inputs[2:]), strict=True)
        return functools.reduce(pt.minimum, map(pt.min, lows)), functools.reduce(pt.maximum, map(pt.max, highs))
    if kind == "PartialObserved":
        return _bounds(node.inputs[0])
    if getattr(node.op, "inline_logprob", False) and kind != "DiracDelta":  # a CustomDist that is built from others
        inner = node.op.inner_outputs[variable.index]
        return _bounds(graph_replace(inner, dict(zip(node.op.inner_inputs, node.inputs, strict=True)), strict=False))
    if kind in _TRIALS:
        return 0, node.op.dist_params(node)[_TRIALS[kind]]
    if kind in ("Categorical", "DiscreteMarkovChain"):
        return 0, node.op.dist_params(node)[0].shape[-1] - 1
    if kind in ("DiscreteUniform", "DiracDelta"):
        return node.op.dist_params(node)[0], node.op.dist_params(node)[-1]
    if kind == "Bernoulli":
        return 0, 1
    return 0 if kind in ("Poisson", "NegBinomial", "Geometric", "DiscreteWeibull") else -np.inf, np.inf
