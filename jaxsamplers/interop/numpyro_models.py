"""NumPyro models."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.conventions import conventions
from jaxsamplers.base.tracing import depends
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.interop import numpyro_prior, numpyro_report, numpyro_sites, start
from jaxsamplers.interop.discrete.summing import Summed
from jaxsamplers.interop.numpyro_density import Density
from jaxsamplers.interop.numpyro_sites import Trace
from jaxsamplers.interop.refusals import check_continuous
from jaxsamplers.results.extras import need
from jaxsamplers.results.parameters import Constrain, Sites
from jaxsamplers.targets import data
from jaxsamplers.targets.joint import Joint, Reading


@conventions()
def from_numpyro(model: Callable[..., Any], /, *model_args: Any, **model_kwargs: Any) -> dict[str, Any]:
    """The `logdensity`, `initial_position` and `fn` of a NumPyro model, for `estimate(key, **...)`.

    Positions are unconstrained, and the log-density has every constant and Jacobian, so `log_evidence` is the
    model's marginal likelihood. `fn` gives each latent and deterministic site by name, in its own support.
    In a position, a constrained site "sigma" is named "sigma_unconstrained". Discrete sites of finite support are
    summed out. New data of the same shapes compile nothing. It needs the numpyro extra.

    Raises:
        ValueError: for a discrete site that cannot be summed out, a subsampled plate, a masked array or an index out
            of range, which the message names.
    """
    need("numpyro", "numpyro", "from_numpyro")
    logdensity, origin, fn = _read(checks.function("model", model), model_args, model_kwargs)
    return {"logdensity": logdensity, "initial_position": start.inside(logdensity, origin), "fn": fn}


def _given(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], data: Any) -> Reading:
    """A dict replaces arguments by name, however they were passed. A tuple replaces the first ones."""
    signature = inspect.signature(model)
    positional = [name for name, part in signature.parameters.items() if part.kind is part.POSITIONAL_OR_KEYWORD]
    if not isinstance(data, dict):
        rest = {name: value for name, value in kwargs.items() if name not in positional[: len(data)]}
        return _read(model, (*data, *args[len(data) :]), rest)
    passed = dict(enumerate(positional[: len(args)]))
    args = tuple(data.get(passed.get(index), value) for index, value in enumerate(args))
    kwargs = kwargs | {name: value for name, value in data.items() if name not in passed.values()}
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"data must hold arguments of the model, which are {signature}: {error}") from None
    return _read(model, args, kwargs)


def _read(model: Callable[..., Any], model_args: tuple[Any, ...], model_kwargs: dict[str, Any]) -> Reading:
    from numpyro import handlers

    bound, sites = _bind(model, model_args, model_kwargs)
    _check(sites)
    fixed = {name: site["value"] for name, site in sites.items() if site["type"] in ("param", "mutable")}
    bound, latent = handlers.substitute(bound, data=fixed), numpyro_sites.latent(sites)
    continuous = {name: site for name, site in latent.items() if not site["support"].is_discrete}
    check_continuous(continuous)
    names = {_label(name, sites): name for name in continuous}
    origin = {label: as_float(np.zeros(sites[name]["shape"])) for label, name in names.items()}
    blanks = {
        name: np.zeros(site["value"].shape, site["value"].dtype)
        for name, site in latent.items()
        if name not in continuous
    }

    density = _without_childless(Density(bound, names, blanks), sites, origin)
    needed = {name: blank for name, blank in blanks.items() if name not in density.dropped}
    summed = Summed(density, density.bounds, needed) if needed else None
    joint = Joint(
        summed.logdensity if summed else functools.partial(density, discrete={}),
        functools.partial(density.by_site, discrete={}),
        needs_float64=data.is_blurred((model_args, model_kwargs)),
        given=functools.partial(_given, model, model_args, model_kwargs),
    )
    flat = [name for name, site in continuous.items() if site["improper"]]
    logdensity = numpyro_sites.with_hierarchy(joint, functools.partial(density.given, {}), names, origin)
    logdensity = dataclasses.replace(logdensity, prior=numpyro_prior.sampler(bound, names, origin, flat))

    hidden = depends(functools.partial(density.values, origin), blanks) if blanks else set()
    free = tuple(name for name in continuous if name not in hidden)
    fn = Constrain(
        lambda position: {name: value for name, value in density.values(position, {}).items() if name not in hidden},
        free=free,
        constrained=tuple(name for label, name in names.items() if label != name and name in free),
        labels={
            "order": (*free, *(name for name, site in sites.items() if site["type"] == "deterministic")),
            "plates": numpyro_sites.plates(sites),
            # An unwrapped angle is given one turn, over which its prior is proper.
            "improper": tuple(
                name for name in flat if "_unwrapped" not in name and not numpyro_sites.is_imputed(name, sites)
            ),
            "unnormalised": {
                name: why
                for name, why in numpyro_sites.unnormalised(sites).items()
                if name not in (*flat, *density.dropped)
            },
        },
        report=functools.partial(numpyro_report.report, density, summed, hidden),
        summed=bool(hidden),
    )
    return Reading(logdensity, origin, fn)


def _check(sites: Trace) -> None:
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"plate {name} is subsampled, which makes the log-density random: drop subsample_size")
    for name, site in numpyro_sites.latent(sites).items():
        if type(numpyro_sites.bare(site["fn"])).__name__ == "Delta":
            raise ValueError(f"the latent site {name} is a Delta, which has no density: use numpyro.deterministic")


def _label(name: str, sites: Trace) -> str:
    """The name of a continuous site in a position."""
    from numpyro.distributions import constraints

    support = sites[name]["support"]
    if getattr(support, "base_constraint", support) is constraints.real:
        return name
    label = f"{name}_unconstrained"
    while label in sites:
        label += "_"
    return label


def _without_childless(density: Density, sites: Trace, origin: Sites) -> Density:
    """Drop each discrete site on which no other term depends, such as missing counts."""

    def matters(trial: Density, name: str) -> bool:
        return bool(depends(lambda value: {"": trial.sites(origin, {name: value})[0]}, trial.blanks[name]))

    for name in reversed(density.blanks):
        trial = dataclasses.replace(density, dropped=(*density.dropped, name))
        if (numpyro_sites.is_imputed(name, sites) or not sites[name]["scaled"]) and not matters(trial, name):
            density = trial
    return density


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
