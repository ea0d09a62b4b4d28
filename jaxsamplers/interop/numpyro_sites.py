"""The hierarchy of a NumPyro model: the sites whose prior has a scale that other latent sites set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from jaxsamplers.maps.sites import Prior, Visit

#: Families whose unconstrained value has the location `loc` and the scale `scale`.
_SHIFTED = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel", "SoftLaplace", "LogNormal")


def _prior(law: Any) -> Prior | None:
    from numpyro import distributions

    while isinstance(law, distributions.ExpandedDistribution | distributions.Independent):
        law = law.base_dist
    if type(law) in [getattr(distributions, name) for name in _SHIFTED]:
        return Prior(law.loc, law.scale)
    if type(law) in (distributions.MultivariateNormal, distributions.MultivariateStudentT):
        return Prior(law.loc, law.scale_tril, joint=True)
    return None


def walk(model: Callable[[], Any], names: dict[str, str], start: dict[str, Any]) -> Callable[[Visit], None] | None:
    """The `walk` of a `Hierarchical`, or None if the model has no such site. `names` gives each label's site."""
    from numpyro import handlers
    from numpyro.distributions import biject_to

    labels = {name: label for label, name in names.items()}

    def run(visit: Visit) -> None:
        level = get_opaque_trace_state()

        def value(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["name"] not in labels:
                return None
            # Inside a scan or a cond the prior is that of one turn, and cannot be taken out.
            prior = _prior(site["fn"]) if get_opaque_trace_state() == level else None
            return biject_to(site["fn"].support)(visit(labels[site["name"]], prior))

        with handlers.block(), handlers.seed(rng_seed=0), handlers.substitute(substitute_fn=value):
            model()

    def scales(position: dict[str, Any]) -> dict[str, Any]:
        found = {}

        def visit(label: str, prior: Prior | None) -> Any:
            if prior is not None:
                found[label] = jnp.asarray(prior.scale)
            return position[label]

        run(visit)
        return found

    traced, outputs = jax.make_jaxpr(scales, return_shape=True)(start)
    latent = set(map(id, traced.jaxpr.invars))
    for equation in traced.jaxpr.eqns:
        if not latent.isdisjoint(map(id, equation.invars)):
            latent.update(map(id, equation.outvars))
    moving = {
        label for label, output in zip(sorted(outputs), traced.jaxpr.outvars, strict=True) if id(output) in latent
    }
    if not moving:
        return None
    return lambda visit: run(lambda label, prior: visit(label, prior if label in moving else None))
