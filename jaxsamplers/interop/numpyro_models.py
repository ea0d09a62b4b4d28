"""NumPyro models."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.compiling import hastily
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.interop import numpyro_sites
from jaxsamplers.interop.refusals import check_latents
from jaxsamplers.maps.sites import Hierarchical
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Constrain

_TRIES = 100


def from_numpyro(model: Callable[..., Any], /, *model_args: Any, **model_kwargs: Any) -> dict[str, Any]:
    """The `logdensity`, `initial_position` and `fn` of a NumPyro model, for `estimate(key, **...)`.

    Positions are unconstrained, and the log-density has every constant and Jacobian, so `log_evidence` is the
    model's marginal likelihood. `fn` gives each latent and deterministic site by name, in its own support.
    In a position, a constrained site "sigma" is named "sigma_unconstrained". It needs the numpyro extra.

    Raises:
        ValueError: for a discrete latent site or a subsampled plate, which the message names.
    """
    numpyro = need("numpyro", "numpyro", "from_numpyro")
    from numpyro.distributions import constraints
    from numpyro.infer import init_to_feasible, util

    handlers = numpyro.handlers
    checks.function("model", model)

    def started() -> Any:
        return handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)

    sites = _sites(lambda: handlers.trace(started()).get_trace(*model_args, **model_kwargs))
    latent = {name: site for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]}
    discrete = [name for name, site in latent.items() if site["support"].is_discrete]
    check_latents(list(latent), discrete, "MixtureSameFamily or numpyro.factor")
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"plate {name} is subsampled, which makes the log-density random: drop subsample_size")
    fixed = {name: site["value"] for name, site in sites.items() if site["type"] in ("param", "mutable")}
    model = handlers.substitute(model, data=fixed)

    names, start, simplices = {}, {}, []
    for name, site in latent.items():
        support = site["support"]
        base = getattr(support, "base_constraint", support)
        label = name if base is constraints.real else f"{name}_unconstrained"
        while label != name and label in sites:
            label += "_"
        names[label], start[label] = name, as_float(np.zeros(site["shape"]))
        if base is constraints.simplex:
            simplices.append(label)

    def by_site(position: dict[str, Any]) -> dict[str, Any]:
        return {name: jnp.asarray(position[label]) for label, name in names.items()}

    # Nothing is drawn, but control flow and neural network modules ask for a key all the same.
    def logdensity(position: dict[str, Any]) -> Any:
        with handlers.seed(rng_seed=0):
            value = -util.potential_energy(model, model_args, model_kwargs, by_site(position))
        # NumPyro clips a share that underflows, which leaves the density flat for ever beyond that point.
        # NaN there counts as zero density, and is reported if a run gets so far.
        for label in simplices:
            value = jnp.where(jnp.any(position[label] < np.log(np.finfo(float_dtype()).tiny)), jnp.nan, value)
        return value

    def constrain(position: dict[str, Any]) -> dict[str, Any]:
        with handlers.seed(rng_seed=0):
            return util.constrain_fn(model, model_args, model_kwargs, by_site(position), return_deterministic=True)

    walk = numpyro_sites.walk(lambda: model(*model_args, **model_kwargs), names, start)
    return {
        "logdensity": logdensity if walk is None else Hierarchical(logdensity, walk),
        "initial_position": _inside(logdensity, start),
        "fn": Constrain(constrain),
    }


def _sites(trace: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The model's sites, with their supports. Values are slow to compile, so only a model with parameters gets any."""
    from numpyro.distributions import biject_to

    sites: dict[str, Any] = {}

    def record() -> None:
        sites.update(trace())
        for site in sites.values():
            if site["type"] == "sample" and not site["is_observed"]:
                site["support"] = site["fn"].support
                if not site["support"].is_discrete:
                    site["shape"] = biject_to(site["support"]).inverse_shape(np.shape(site["value"]))

    jax.eval_shape(record)
    if any(site["type"] in ("param", "mutable") for site in sites.values()):
        record()
    return sites


def _inside(logdensity: Callable[..., Any], origin: dict[str, Any]) -> dict[str, Any]:
    """The origin, or else a point near it that the data allow. If there is none, `estimate` will say so."""
    evaluate, rng, position = hastily(logdensity), np.random.RandomState(0), origin
    for radius in np.geomspace(2, 20, _TRIES):
        if np.isfinite(evaluate(position)):
            return position
        position = {name: as_float(rng.uniform(-radius, radius, leaf.shape)) for name, leaf in origin.items()}
    return origin
