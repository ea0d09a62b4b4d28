"""The joint log-density of a PyMC model, mended where PyMC's would not integrate to the evidence."""

from typing import Any

import numpy as np
from scipy import sparse, special

from jaxsamplers.interop.pymc_graphs import Graphs, family

#: Transforms that leave out a part of the support of a law that has no transform of its own.
_NARROWING = ("log", "log_exp_m1", "interval", "logodds", "simplex", "sumto1", "zerosum")


def joint(model: Any, graphs: Graphs, dropped: list[Any]) -> Any:
    """Without the terms of the `dropped` variables."""
    import pytensor.tensor as pt
    from pymc.logprob.transforms import CircularTransform

    total = model.logp([variable for variable in (*model.basic_RVs, *model.potentials) if variable not in dropped])
    for variable in model.basic_RVs:
        if "LKJ" in family(variable):
            total += _lkj_correction(variable)
        if family(variable) in ("CAR", "ICAR") and not _has_latent_constant(variable, model):
            total += _autoregression_correction(variable, graphs)
        if isinstance(model.rvs_to_transforms[variable], CircularTransform):
            # An angle is wrapped round the circle, which repeats its density along the line. Keep one turn.
            total = pt.switch(pt.all(abs(model.rvs_to_values[variable]) <= np.pi), total, -np.inf)
    return total


def improper(model: Any, graphs: Graphs) -> tuple[str, ...]:
    """The variables whose priors have no finite mass. The sum of an ICAR is held only over the whole of its graph."""

    def is_disconnected(variable: Any) -> bool:
        return sparse.csgraph.connected_components(graphs.constant(_parameters(variable)[0]))[0] > 1

    return tuple(
        variable.name
        for variable in model.free_RVs
        if "Flat" in family(variable) or (family(variable) == "ICAR" and is_disconnected(variable))
    )


def unnormalised(model: Any) -> dict[str, str]:
    """Why the mass of a variable's law is finite and yet not 1, where PyMC's own density has been kept."""
    from pymc.distributions.transforms import _default_transform

    found = {}
    for variable in model.basic_RVs:
        transform, node = model.rvs_to_transforms[variable], variable.owner
        steps = [getattr(step, "name", "") for step in getattr(transform, "transform_list", [transform])]
        if family(variable) in ("CAR", "ICAR") and _has_latent_constant(variable, model):
            found[variable.name] = "PyMC leaves out a normalising constant that depends on other variables"
        elif "ordered" in steps:
            found[variable.name] = "ordering keeps a part of its mass, which is 1 / k! for k values with one prior"
        elif steps[0] in _NARROWING and family(variable) != "Mixture" and _default_transform(node.op, variable) is None:
            found[variable.name] = "its transform leaves out a part of its support"
    return found


def _parameters(variable: Any) -> list[Any]:
    return list(variable.owner.op.dist_params(variable.owner))


def _has_latent_constant(variable: Any, model: Any) -> bool:
    """Whether free variables set the constant that PyMC leaves out. To add it would then change the posterior."""
    from pytensor.graph.traversal import ancestors

    parts = _parameters(variable)
    return not set(model.free_RVs).isdisjoint(ancestors(parts[1:2] if family(variable) == "CAR" else parts[:2]))


def _autoregression_correction(variable: Any, graphs: Graphs) -> float:
    """PyMC leaves out the determinant of the neighbours' counts for a CAR, and of the graph's Laplacian for an ICAR."""
    parts, size = _parameters(variable), graphs.constant(variable.shape)
    weights = graphs.constant(parts[1 if family(variable) == "CAR" else 0])
    weights = sparse.csc_array(
        weights if sparse.issparse(weights) else np.reshape(weights, (size[-1], -1)), dtype=float
    )
    if family(variable) == "CAR":
        return float(np.prod(size[:-1]) * np.log(weights.sum(axis=0) / (2 * np.pi)).sum() / 2)
    if sparse.csgraph.connected_components(weights)[0] > 1:
        return 0.0
    # In the differences from the last entry, the precision is the Laplacian without its last row and column.
    # The change from the entries to those differences and the sum has the Jacobian n.
    laplacian = sparse.csc_array(sparse.csgraph.laplacian(weights))[:-1, :-1]
    log_determinant = np.log(abs(sparse.linalg.splu(laplacian).U.diagonal())).sum()
    variance = float(graphs.constant(parts[1]).item()) ** 2
    return float(log_determinant / 2 + np.log(size[-1]) - (size[-1] - 1) / 2 * np.log(2 * np.pi * variance))


def _lkj_correction(variable: Any) -> float:
    """PyMC 5 multiplies its LKJ densities by the constant that should divide them.

    This compares PyMC's value at the identity with that of Lewandowski, Kurowicka and Joe (2009), so it is zero
    for a release that has the constant right.
    """
    import pymc

    node = variable.owner
    order, etas = (part.eval(mode="FAST_COMPILE") for part in _parameters(variable)[:2])
    size, ranks = int(order.item()), np.arange(1, order.item())
    batch = variable.shape.eval(mode="FAST_COMPILE")[: variable.ndim - node.op.ndim_supp]
    total = 0.0
    for eta, count in zip(*np.unique(np.broadcast_to(etas, batch), return_counts=True), strict=True):
        if "Cov" in family(variable):
            law = pymc.LKJCholeskyCov.dist(n=size, eta=eta, sd_dist=pymc.Uniform.dist(0.5, 1.5), compute_corr=False)
            identity = np.eye(size)[np.tril_indices(size)]
        else:
            law = pymc.LKJCorr.dist(n=size, eta=eta)
            identity = np.zeros(size * (size - 1) // 2) if law.ndim == 1 else np.eye(size)
        log_volume = np.sum(ranks * special.betaln(0.5, eta + (ranks - 1) / 2))
        total -= count * (log_volume + pymc.logp(law, identity).eval(mode="FAST_COMPILE").item())
    return float(total)
