"""PyMC models."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.trees import as_float
from jaxsamplers.interop import pymc_observed, pymc_prior, pymc_sites
from jaxsamplers.interop.pymc_graphs import Graphs
from jaxsamplers.interop.refusals import check_latents
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Constrain


@conventions()
def from_pymc(model: Any = None) -> dict[str, Any]:
    """The `logdensity`, `initial_position` and `fn` of a PyMC model, for `estimate(key, **...)`.

    Positions are PyMC's unconstrained values, such as "sigma_log__", and the log-density has every constant and
    Jacobian, so `log_evidence` is the model's marginal likelihood. `fn` gives each free and deterministic variable
    by name, in its own support. Data are read now, and new `pm.Data` of the same shapes compile nothing. The
    precision is JAX's. It needs the pymc extra.

    Args:
        model: a `pymc.Model`. By default, that of the enclosing `with` block.

    Raises:
        ValueError: for a discrete free variable, which the message names.
    """
    pymc = need("pymc", "pymc", "from_pymc")
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out

    model = pymc.modelcontext(model)
    if not isinstance(model, pymc.Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}")
    discrete = [model.values_to_rvs[value].name for value in model.discrete_value_vars]
    check_latents([variable.name for variable in model.free_RVs], discrete, "pm.Mixture or pm.Potential")

    # PyMC's JAX backend drops checks such as sigma > 0, so they become zero density first, as in its other backends.
    graph = FunctionGraph(outputs=[_joint(model)], copy_inputs=False, copy_orphans=False)
    in2out(local_check_parameter_to_ninf_switch, ignore_newtrees=True).rewrite(graph)
    start = {name: as_float(value) for name, value in model.initial_point(random_seed=0).items()}
    graphs, wanted = Graphs(model, start), [*model.free_RVs, *model.deterministics]
    logp, values = graphs.function(graph.outputs), graphs.function(model.replace_rvs_by_values(wanted))
    names = [variable.name for variable in wanted]
    coords = {axis: np.asarray(labels) for axis, labels in model.coords.items() if labels is not None}
    fn = Constrain(
        lambda position: dict(zip(names, values(position), strict=True)),
        dims={name: tuple(axes) for name, axes in model.named_vars_to_dims.items()},
        coords={
            axis: labels.astype(str) if labels.dtype.hasobject else labels
            for axis, labels in coords.items()
            if labels.ndim == 1
        },
        constrained=tuple(variable.name for variable in model.free_RVs if model.rvs_to_transforms[variable]),
        improper=tuple(variable.name for variable in model.free_RVs if "Flat" in type(variable.owner.op).__name__),
        observations=pymc_observed.observations(model, graphs),
    )
    density = pymc_sites.with_hierarchy(lambda position: logp(position)[0], model, graphs)
    density = dataclasses.replace(density, prior=pymc_prior.sampler(model, graphs))
    return {"logdensity": density, "initial_position": start, "fn": fn}


def _joint(model: Any) -> Any:
    """The model's log-density, mended where PyMC's would not integrate to the evidence."""
    import pytensor.tensor as pt
    from pymc.logprob.transforms import CircularTransform

    joint = model.logp()
    for variable in model.basic_RVs:
        if "LKJ" in type(variable.owner.op).__name__:
            joint += _lkj_correction(variable)
        if isinstance(model.rvs_to_transforms[variable], CircularTransform):
            # An angle is wrapped round the circle, which repeats its density along the line. Keep one turn.
            joint = pt.switch(pt.all(abs(model.rvs_to_values[variable]) <= np.pi), joint, -np.inf)
    return joint


def _lkj_correction(variable: Any) -> float:
    """PyMC 5 multiplies its LKJ densities by the constant that should divide them.

    This compares PyMC's value at the identity with that of Lewandowski, Kurowicka and Joe (2009), so it is zero
    for a release that has the constant right.
    """
    import pymc

    node = variable.owner
    order, etas = (part.eval(mode="FAST_COMPILE") for part in node.op.dist_params(node)[:2])
    size, ranks = int(order.item()), np.arange(1, order.item())
    batch = variable.shape.eval(mode="FAST_COMPILE")[: variable.ndim - node.op.ndim_supp]
    total = 0.0
    for eta, count in zip(*np.unique(np.broadcast_to(etas, batch), return_counts=True), strict=True):
        if "Cov" in type(node.op).__name__:
            law = pymc.LKJCholeskyCov.dist(n=size, eta=eta, sd_dist=pymc.Uniform.dist(0.5, 1.5), compute_corr=False)
            identity = np.eye(size)[np.tril_indices(size)]
        else:
            law = pymc.LKJCorr.dist(n=size, eta=eta)
            identity = np.zeros(size * (size - 1) // 2) if law.ndim == 1 else np.eye(size)
        log_volume = np.sum(ranks * special.betaln(0.5, eta + (ranks - 1) / 2))
        total -= count * (log_volume + pymc.logp(law, identity).eval(mode="FAST_COMPILE").item())
    return float(total)
