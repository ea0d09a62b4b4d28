"""Reading a NumPyro model's sites: their kinds, their plates, and the priors that other latent sites set."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxsamplers.base import constants, jaxprs
from jaxsamplers.base.tracing import Model, depends
from jaxsamplers.maps.hierarchical import Hierarchical

Trace: TypeAlias = dict[str, dict[str, Any]]
#: Families whose unconstrained value has the location `loc` and the scale `scale`.
_SHIFTED = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Gumbel", "SoftLaplace", "LogNormal")


def read(model: Callable[[], Any]) -> Trace:
    """The sites, with their supports. Values are slow to compile, so only a model with parameters gets any."""
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.distributions.util import is_identically_one
    from numpyro.infer import init_to_feasible

    sites: Trace = {}

    def record() -> None:
        sites.update(
            handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)).get_trace()
        )
        for site in latent(sites).values():
            site["support"], site["improper"] = site["fn"].support, _is_improper(site["fn"])
            site["scaled"] = site["scale"] is not None and not is_identically_one(site["scale"])
            if not site["support"].is_discrete:
                site["shape"] = biject_to(site["support"]).inverse_shape(np.shape(site["value"]))

    jax.eval_shape(record)
    if any(site["type"] in ("param", "mutable") for site in sites.values()):
        record()
    return sites


def latent(sites: Trace) -> Trace:
    return {name: site for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]}


def observed(sites: Trace) -> Trace:
    """Factors are left out."""
    samples = {name: site for name, site in sites.items() if site["type"] == "sample" and site["is_observed"]}
    return {name: site for name, site in samples.items() if type(bare(site["fn"])).__name__ != "Unit"}


def is_imputed(name: str, sites: Trace) -> bool:
    """Whether `obs_mask` made this site, for the readings that are missing."""
    return name.endswith("_unobserved") and f"{name.removesuffix('_unobserved')}_observed" in sites


def with_arrays(model: Callable[[], Any]) -> Callable[[], Any]:
    """With observed values as JAX's arrays. NumPyro would compare NumPy's with a traced bound in NumPy, and fail."""
    from numpyro.primitives import Messenger

    class Convert(Messenger):
        def process_message(self, message: dict[str, Any]) -> None:
            if message["type"] == "sample" and message["is_observed"] and has_traced_support(message["fn"]):
                message["value"] = jnp.asarray(message["value"])

    return Convert(model)


def has_traced_support(law: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(getattr(law, "support", None)))


def bounds(law: Any) -> tuple[Any, Any]:
    """Those of a discrete law's support."""
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    kind = type(support).__name__.lstrip("_")
    if kind == "Boolean":
        return 0, 1
    return getattr(support, "lower_bound", 0 if kind == "Multinomial" else -np.inf), getattr(
        support, "upper_bound", np.inf
    )


def free_event_dim(law: Any) -> int:
    """The axes of one unconstrained value."""
    from numpyro.distributions import biject_to

    return len(biject_to(law.support).inverse_shape(law.shape())) - len(law.batch_shape)


def unnormalised(sites: Trace) -> dict[str, str]:
    """Why the mass of a latent site's prior is not 1, where NumPyro's own density has been kept."""
    found = {}
    for name, site in latent(sites).items():
        if site["scaled"]:
            found[name] = "a scale raises its density to a power, as it does the Jacobian of any constraint"
        elif type(bare(site["fn"], unmask=False)).__name__ == "MaskedDistribution" and not is_imputed(name, sites):
            found[name] = "the entries that its mask leaves out have no density"
    return found


def bare(law: Any, *, unmask: bool = True) -> Any:
    """Without the wrappers that only repeat it or mask it."""
    wrappers = ("ExpandedDistribution", "Independent", *["MaskedDistribution"] * unmask)
    while type(law).__name__ in wrappers:
        law = law.base_dist
    return law


def _is_improper(law: Any) -> bool:
    return type(bare(law)).__name__ == "ImproperUniform" or getattr(bare(law, unmask=False), "_mask", None) is False


def plates(sites: Trace) -> dict[str, tuple[str | None, ...]]:
    """The plate along each axis of each site. One that has the name of a site gains an underscore."""
    values = {name: site for name, site in sites.items() if site["type"] in ("sample", "deterministic")}
    found = {}
    for name, site in values.items():
        shape = getattr(site["value"], "shape", ())
        axes: list[str | None] = [None] * len(shape)
        for frame in site.get("cond_indep_stack", ()):
            axis = len(shape) + frame.dim - getattr(site.get("fn"), "event_dim", 0)
            if axis >= 0 and shape[axis] == frame.size:
                axes[axis] = frame.name + "_" * (frame.name in (*values, "chain", "draw"))
        if any(axes):
            found[name] = tuple(axes)
    return found


def with_hierarchy(
    logdensity: Callable[..., Any], model: Callable[[], Any], names: dict[str, str], start: dict[str, Any]
) -> Model:
    """The log-density, and the priors whose scales move with the position. `names` gives each label's site."""
    from numpyro import distributions, handlers

    labels, order = {name: label for label, name in names.items()}, {}

    def priors(position: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
        level, found = get_opaque_trace_state(), {}

        def value(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["name"] not in labels:
                return None
            label, law = labels[site["name"]], bare(site["fn"], unmask=False)
            joint = type(law) in (distributions.MultivariateNormal, distributions.MultivariateStudentT)
            # Inside a scan or a cond the prior is that of one turn, and cannot be taken out.
            if get_opaque_trace_state() == level and (
                joint or type(law) in [getattr(distributions, n) for n in _SHIFTED]
            ):
                found[label], order[label] = (
                    (jnp.asarray(law.loc), jnp.asarray(law.scale_tril if joint else law.scale)),
                    joint,
                )
            return distributions.biject_to(site["fn"].support)(position[label])

        with handlers.block(), handlers.seed(rng_seed=0), handlers.substitute(substitute_fn=value):
            model()
        return found

    program, output = jaxprs.traced(priors, start)
    replayed = jaxprs.as_function(program, output)
    moving = depends(lambda position: {label: scale for label, (_, scale) in replayed(position).items()}, start)
    chosen = {label: joint for label, joint in order.items() if label in moving}
    fixed = jaxprs.interpret(program, [None] * len(start), constants.through, constants.of)
    standard = tuple(
        label
        for label, location, scale in zip(sorted(output), fixed[::2], fixed[1::2], strict=True)
        if label == names[label] and not order[label] and start[label].size > 1
        if location and scale and not location().any() and np.all(scale() == 1)
    )
    if chosen:
        return Hierarchical(logdensity, priors, chosen, standard=standard)
    return Model(logdensity, standard=standard)
