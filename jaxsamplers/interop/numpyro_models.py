"""NumPyro models."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.tracing import Model, depends
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.interop import numpyro_observed, numpyro_prior, numpyro_sites
from jaxsamplers.interop.numpyro_sites import Trace
from jaxsamplers.interop.refusals import check_latents
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Constrain
from jaxsamplers.targets import data
from jaxsamplers.targets.target import heights, make_target

_TRIES = 100
_HOW_TO_SUM = 'infer={"enumerate": "parallel"}, MixtureSameFamily or numpyro.factor'


@conventions()
def from_numpyro(model: Callable[..., Any], /, *model_args: Any, **model_kwargs: Any) -> dict[str, Any]:
    """The `logdensity`, `initial_position` and `fn` of a NumPyro model, for `estimate(key, **...)`.

    Positions are unconstrained, and the log-density has every constant and Jacobian, so `log_evidence` is the
    model's marginal likelihood. `fn` gives each latent and deterministic site by name, in its own support.
    In a position, a constrained site "sigma" is named "sigma_unconstrained". A discrete site that is marked for
    enumeration is summed out. New data of the same shapes compile nothing. It needs the numpyro extra.

    Raises:
        ValueError: for another discrete latent site, a subsampled plate or a masked array, which the message names.
    """
    handlers = need("numpyro", "numpyro", "from_numpyro").handlers
    from numpyro.distributions import constraints
    from numpyro.infer import util

    bound, sites = _bind(checks.function("model", model), model_args, model_kwargs)
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"plate {name} is subsampled, which makes the log-density random: drop subsample_size")
    latent = numpyro_sites.latent(sites)
    discrete = {name: site for name, site in latent.items() if site["support"].is_discrete}
    continuous = {name: site for name, site in latent.items() if name not in discrete}
    summed = [name for name, site in discrete.items() if site["infer"].get("enumerate") == "parallel"]
    missing = [name for name in latent if name.endswith("_unobserved") and f"{name[:-11]}_observed" in sites]
    unused = [name for name in missing if name in discrete and name not in summed]
    check_latents(list(continuous), [name for name in discrete if name not in summed + unused], _HOW_TO_SUM)
    fixed = {name: site["value"] for name, site in sites.items() if site["type"] in ("param", "mutable")}
    bound = _imputing(handlers.substitute(bound, data=fixed), missing, unused)
    blanks = {name: np.zeros(site["value"].shape, site["value"].dtype) for name, site in discrete.items()}

    frames = [frame for site in sites.values() if site["type"] == "sample" for frame in site["cond_indep_stack"]]
    depth = max((-frame.dim for frame in frames), default=0)

    names, start, simplices = {}, {}, []
    for name, site in continuous.items():
        base = getattr(site["support"], "base_constraint", site["support"])
        label = name if base is constraints.real else f"{name}_unconstrained"
        while label != name and label in sites:
            label += "_"
        names[label], start[label] = name, as_float(np.zeros(site["shape"]))
        if base is constraints.simplex:
            simplices.append(label)

    def by_site(position: dict[str, Any]) -> dict[str, Any]:
        return {name: jnp.asarray(position[label]) for label, name in names.items()}

    # Nothing is drawn, but control flow and neural network modules ask for a key all the same.
    def logdensity(position: dict[str, Any], counts: dict[str, Any] = blanks) -> Any:
        known = handlers.seed(handlers.substitute(bound, data={name: counts[name] for name in unused}), 0)
        joint = _enumerating(known, depth) if summed else known
        value = -util.potential_energy(joint, (), {}, by_site(position), enum=bool(summed))
        # NumPyro clips a share that underflows, which leaves the density flat for ever beyond that point.
        # NaN there counts as zero density, and is reported if a run gets so far.
        for label in simplices:
            value = jnp.where(jnp.any(position[label] < np.log(np.finfo(float_dtype()).tiny)), jnp.nan, value)
        return value

    def values(position: dict[str, Any], counts: dict[str, Any] = blanks) -> dict[str, Any]:
        with handlers.seed(rng_seed=0):
            known = handlers.substitute(bound, data=counts)
            return util.constrain_fn(known, (), {}, by_site(position), return_deterministic=True)

    if unused and depends(lambda counts: {"value": logdensity(start, counts)}, blanks):
        check_latents(list(continuous), unused, _HOW_TO_SUM)
    unknown = depends(functools.partial(values, start), blanks) - set(continuous) if discrete else set()
    density = numpyro_sites.with_hierarchy(logdensity, handlers.substitute(bound, data=blanks), names, start)
    flat = [name for name, site in continuous.items() if site["improper"]]
    density = dataclasses.replace(density, prior=numpyro_prior.sampler(bound, names, start, flat))
    fn = Constrain(
        lambda position: {name: value for name, value in values(position).items() if name not in unknown},
        plates=numpyro_sites.plates(sites),
        constrained=tuple(name for label, name in names.items() if label != name),
        # An unwrapped angle is given one turn, over which its prior is proper.
        improper=tuple(name for name, site in continuous.items() if site["improper"] and "_unwrapped" not in name),
        observations=numpyro_observed.observations(bound, list(continuous), summed=bool(summed)),
    )
    return {"logdensity": density, "initial_position": _inside(density, start), "fn": fn}


def _bind(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Callable[[], Any], Trace]:
    """The model with its arguments in the first form that it takes, and its sites."""
    data.check_unmasked((args, kwargs), "The model's arguments")
    single = float_dtype() == np.float32

    def in_array(leaf: Any) -> Any:
        """A real number in an array is data, where a bare one would be compiled in."""
        real = isinstance(leaf, float | np.floating | np.ndarray) and np.ndim(leaf) == 0 and np.isrealobj(leaf)
        return jnp.asarray(np.reshape(leaf, 1))[0] if real and np.asarray(leaf).dtype.kind == "f" else leaf

    def bound(change: Callable[[Any], Any]) -> Callable[[], Any]:
        def run() -> Any:
            def prepared(leaf: Any) -> Any:
                leaf = leaf.view() if type(leaf) is np.ndarray else leaf  # of which JAX has kept no conversion
                return change(data.widened(leaf) if single and float_dtype() == np.float64 else leaf)

            # Only a plain container is opened, since JAX would sort a dict's keys.
            def opened(value: Any) -> Any:
                if type(value) is dict:
                    return {name: opened(item) for name, item in value.items()}
                return prepared(value)

            return model(*map(opened, args), **opened(kwargs))

        return run

    errors = []
    for change in (in_array, lambda leaf: leaf, data.as_arrays):
        try:
            return (run := bound(change)), numpyro_sites.read(run)
        except Exception as error:
            errors.append(error)
    raise errors[1]


def _imputing(model: Callable[[], Any], missing: Collection[str], unused: Collection[str]) -> Callable[[], Any]:
    """`obs_mask` makes a latent site with an entry for every reading, and leaves those that were seen with no prior.

    Here they keep their priors, which integrate to 1. A count that nothing uses needs neither a value nor a prior.
    """
    from numpyro.primitives import Messenger

    class Unmask(Messenger):
        def process_message(self, message: dict[str, Any]) -> None:
            name = message.get("name") or ""
            if message["type"] == "sample" and name.removeprefix("_").removesuffix("_log_det") in missing:
                law = inner = message["fn"]
                while type(inner).__name__ in ("ExpandedDistribution", "MaskedDistribution"):
                    inner = inner.base_dist
                message["fn"] = inner.expand(law.batch_shape).mask(name not in unused)

    return Unmask(model) if missing else model


def _enumerating(model: Callable[[], Any], depth: int) -> Callable[[], Any]:
    need("funsor", "funsor", "A site that is marked for enumeration")
    from numpyro.contrib.funsor import enum

    return enum(model, -1 - depth)


def _inside(logdensity: Model, origin: dict[str, Any]) -> dict[str, Any]:
    """The origin, or else a point near it that the data allow. If there is none, `estimate` will say so."""

    def search() -> dict[str, Any]:
        target, rng = make_target(logdensity, origin), np.random.RandomState(0)
        for radius in (0, *np.geomspace(2, 20, _TRIES - 1)):
            position = {
                name: rng.uniform(-radius, radius, leaf.shape).astype(leaf.dtype) for name, leaf in origin.items()
            }
            if np.isfinite(heights(target, target.layout.flatten(position)[None])[0]):
                return position if radius else origin
        return origin

    # In float64 the program is the one that `estimate` checks the rounding with.
    with contextlib.suppress(Exception), jax.enable_x64(True):
        return search()
    return search()
