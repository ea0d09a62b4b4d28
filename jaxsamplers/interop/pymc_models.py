"""PyMC models."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsamplers.base.conventions import conventions
from jaxsamplers.interop import pymc_data, pymc_density, pymc_discrete, pymc_prior, pymc_report, pymc_sites, start
from jaxsamplers.interop.pymc_graphs import Graphs, family, with_checks
from jaxsamplers.interop.refusals import check_continuous
from jaxsamplers.results import coordinates
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Constrain, Sites
from jaxsamplers.targets.joint import Joint, Reading


@conventions()
def from_pymc(model: Any = None) -> dict[str, Any]:
    """The `logdensity`, `initial_position` and `fn` of a PyMC model, for `estimate(key, **...)`.

    Positions are PyMC's unconstrained values, such as "sigma_log__", and the log-density has every constant and
    Jacobian, so `log_evidence` is the model's marginal likelihood. `fn` gives each free and deterministic variable
    by name, in its own support. Discrete variables of finite support are summed out. Data are read now, and new
    `pm.Data` of the same shapes compile nothing. `estimate` runs the model in PyMC's precision, which is float64 by
    default. It needs the pymc extra.

    Args:
        model: a `pymc.Model`. By default, that of the enclosing `with` block.

    Raises:
        ValueError: for a discrete variable that cannot be summed out, a minibatch or an index out of range, which the
            message names.
    """
    pymc = need("pymc", "pymc", "from_pymc")
    if not isinstance(model := pymc.modelcontext(model), pymc.Model):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}")
    check_continuous(model.continuous_value_vars)
    _check(model)
    double = any(value.dtype == "float64" for value in model.continuous_value_vars)
    with jax.enable_x64(double or jax.config.values["jax_enable_x64"]):
        (density, default, fn), _ = _read(model, double)
        return {"logdensity": density, "initial_position": start.inside(density, default), "fn": fn}


def _read(model: Any, double: bool) -> tuple[Reading, Graphs]:
    from pytensor.graph.traversal import ancestors

    graphs, discrete, dropped = Graphs(model), pymc_discrete.free(model), pymc_discrete.childless(model)
    logp = graphs.function(with_checks([pymc_density.joint(model, graphs, dropped)]))

    def joint(position: Sites) -> Any:
        return logp(position)[0]

    def by_site(position: Sites) -> Sites:
        variables = [variable for variable in (*model.basic_RVs, *model.potentials) if variable not in dropped]
        terms = graphs.function(with_checks(model.logp(variables, sum=False)))(position)
        return {variable.name: term for variable, term in zip(variables, terms, strict=True)}

    needed = [variable for variable in discrete if variable not in dropped]
    summed = pymc_discrete.summed(model, graphs, needed, joint) if needed else None
    given = pymc_data.reader(model, graphs, lambda: reading, lambda: _read(model, double))
    whole = Joint(summed.logdensity if summed else joint, by_site, double, given)
    density = pymc_sites.with_hierarchy(whole, model, graphs)
    density = dataclasses.replace(density, prior=pymc_prior.sampler(model, graphs))

    wanted = [*model.free_RVs, *model.deterministics]
    outputs, unknown = (
        dict(zip(wanted, model.replace_rvs_by_values(wanted), strict=True)),
        set(model.discrete_value_vars),
    )
    hidden = [variable for variable in wanted if discrete and not unknown.isdisjoint(ancestors([outputs[variable]]))]
    shown = [variable for variable in wanted if variable not in hidden]
    values, names = graphs.function([outputs[variable] for variable in shown]), [variable.name for variable in shown]
    report = pymc_report.report(model, graphs, summed, dropped, hidden)
    coords = {axis: labels for axis, labels in model.coords.items() if labels is not None}
    fn = Constrain(
        lambda position: dict(zip(names, values(position), strict=True)),
        free=tuple(variable.name for variable in shown if variable in model.free_RVs),
        constrained=tuple(variable.name for variable in shown if model.rvs_to_transforms.get(variable)),
        labels={
            "order": tuple(names),
            "dims": {name: tuple(axes) for name, axes in model.named_vars_to_dims.items()},
            "coords": {axis: coordinates.plain(labels) for axis, labels in coords.items()},
            "indexes": {axis: coordinates.described(labels) for axis, labels in coords.items()},
            "improper": pymc_density.improper(model, graphs),
            "notes": _notes(model, graphs),
            "unnormalised": pymc_density.unnormalised(model),
            # Without these, PyMC takes the priors to have changed, and its predictions ignore the posterior.
            "constants": graphs.constant_data(model.free_RVs),
        },
        report=lambda position: report,
        summed=bool(hidden),
    )
    reading = Reading(density, graphs.start, fn)
    return reading, graphs


def _notes(model: Any, graphs: Graphs) -> tuple[str, ...]:
    """Bambi's model keeps no record of the means that it took from its predictors."""
    rows = len(model.coords.get("__obs__") or ())
    designs = [
        value
        for value in graphs.values.values()
        if isinstance(value, np.ndarray) and value.ndim == 2 and len(value) == rows > 1
    ]
    centred = any(np.all(abs(design.mean(axis=0)) < 1e-9 * design.std(axis=0)) for design in designs)
    if not (centred and any(variable.name.endswith("Intercept") for variable in model.free_RVs)):
        return ()
    return (
        "The intercept is that of centred predictors. If Bambi centred them, its predictions from this result will be "
        "shifted: build the model with center_predictors=False.",
    )


def _check(model: Any) -> None:
    from pytensor.graph.traversal import ancestors

    for variable in (*model.basic_RVs, *model.potentials):
        parts = ancestors([variable, model.rvs_to_values.get(variable, variable)])
        if any(part.owner and family(part) in ("MinibatchOp", "MinibatchIndex") for part in parts):
            raise ValueError(
                f"{variable.name} uses pm.Minibatch, which makes the log-density random: give it all of the data, and "
                "drop total_size"
            )
        if family(variable) == "Wishart" and variable in model.free_RVs and not model.rvs_to_transforms[variable]:
            raise ValueError(
                f"{variable.name} is a pm.Wishart with no transform to keep it symmetric: use pm.LKJCholeskyCov"
            )
        if family(variable).startswith("Simulator"):
            raise ValueError(f"{variable.name} is a pm.Simulator, which has no log-density: use pm.sample_smc")
