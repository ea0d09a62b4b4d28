"""PyMC models."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxsamplers.base.trees import as_float
from jaxsamplers.interop import pymc_sites
from jaxsamplers.interop.refusals import check_latents
from jaxsamplers.maps.sites import Hierarchical
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Constrain


def from_pymc(model: Any = None) -> dict[str, Any]:
    """The `logdensity`, `initial_position` and `fn` of a PyMC model, for `estimate(key, **...)`.

    Positions are PyMC's unconstrained values, such as "sigma_log__", and the log-density has every constant and
    Jacobian, so `log_evidence` is the model's marginal likelihood. `fn` gives each free and deterministic variable
    by name, in its own support. Data are read now, and the precision is JAX's. It needs the pymc extra.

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
    logp = _as_function(model, graph.outputs)
    wanted = [*model.free_RVs, *model.deterministics]
    names, values = [variable.name for variable in wanted], _as_function(model, model.replace_rvs_by_values(wanted))
    coords = {axis: np.asarray(labels) for axis, labels in model.coords.items() if labels is not None}
    fn = Constrain(
        lambda position: dict(zip(names, values(position), strict=True)),
        dims={name: tuple(axes) for name, axes in model.named_vars_to_dims.items() if name in names},
        coords={
            axis: labels.astype(str) if labels.dtype.hasobject else labels
            for axis, labels in coords.items()
            if labels.ndim == 1
        },
    )
    start = {name: as_float(value) for name, value in model.initial_point(random_seed=0).items()}
    walk = pymc_sites.walk(model, start, lambda graphs: _as_function(model, graphs))

    def logdensity(position: dict[str, Any]) -> Any:
        return logp(position)[0]

    return {
        "logdensity": logdensity if walk is None else Hierarchical(logdensity, walk),
        "initial_position": start,
        "fn": fn,
    }


def _joint(model: Any) -> Any:
    """The model's log-density, mended where PyMC's would not integrate to the evidence."""
    import pytensor.tensor as pt
    from pymc.logprob.transforms import CircularTransform

    joint = model.logp()
    for variable in model.free_RVs:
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

    size, eta = (part.eval(mode="FAST_COMPILE").item() for part in variable.owner.op.dist_params(variable.owner)[:2])
    if "Cov" in type(variable.owner.op).__name__:
        law = pymc.LKJCholeskyCov.dist(n=size, eta=eta, sd_dist=pymc.Uniform.dist(0.5, 1.5), compute_corr=False)
        identity = np.eye(size)[np.tril_indices(size)]
    else:
        law, identity = variable, np.zeros(size * (size - 1) // 2) if variable.ndim == 1 else np.eye(size)
    ranks = np.arange(1, size)
    log_volume = np.sum(ranks * special.betaln(0.5, eta + (ranks - 1) / 2))
    return -log_volume - pymc.logp(law, identity).eval(mode="FAST_COMPILE").item()


def _as_function(model: Any, outputs: list[Any]) -> Callable[[dict[str, Any]], Any]:
    inputs = model.value_vars
    try:
        graph = _jax_backend().get_jaxified_graph(inputs=inputs, outputs=outputs)
    except NotImplementedError as error:
        raise TypeError(f"the model uses an operation that PyTensor cannot give to JAX: {error}") from error

    def function(position: dict[str, Any]) -> Any:
        with warnings.catch_warnings():  # the graph asks for 64 bits, whether or not JAX has them on
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            return graph(*(jnp.asarray(position[variable.name]) for variable in inputs))

    return function


def _jax_backend() -> Any:
    """Importing this switches JAX's x64 mode and asks XLA for 100 CPU devices. Both are put back."""

    def global_x64() -> bool:
        with ThreadPoolExecutor(1) as elsewhere:  # another thread sees past any `with jax.enable_x64`
            return elsewhere.submit(lambda: jax.config.values["jax_enable_x64"]).result()

    x64, flags = global_x64(), os.environ.get("XLA_FLAGS")
    try:
        return need("pymc.sampling.jax", "pymc", "from_pymc")
    finally:
        if global_x64() != x64:
            jax.config.update("jax_enable_x64", x64)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})
