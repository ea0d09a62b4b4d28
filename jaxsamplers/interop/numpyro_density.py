"""The joint log-density of a NumPyro model, at a position and values of its discrete sites."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jaxsamplers.base import jaxprs
from jaxsamplers.base.trees import float_dtype
from jaxsamplers.interop import numpyro_checks, numpyro_sites, special
from jaxsamplers.interop.numpyro_sites import Trace
from jaxsamplers.results.parameters import Sites


@dataclasses.dataclass(frozen=True, eq=False)
class Density:
    model: Callable[[], Any]
    names: dict[str, str]  # the site of each entry of a position
    blanks: Sites  # zeros for each discrete latent site
    #: Discrete sites that no other site depends on. Their probabilities sum to 1, so they need no value.
    dropped: tuple[str, ...] = ()

    def given(self, discrete: Sites) -> Any:
        """Run the model with these discrete sites, and the others at 0. A scan cannot index NumPy's arrays."""
        from numpyro import handlers

        return handlers.substitute(self.model, data=jax.tree.map(jnp.asarray, self.blanks | discrete))()

    def sites(self, position: Sites, discrete: Sites) -> tuple[Any, Trace]:
        """NumPyro's own log-density, and its trace."""
        from numpyro import handlers
        from numpyro.infer import util
        from numpyro.primitives import Messenger

        dropped = self.dropped

        class Prepare(Messenger):
            def process_message(self, message: dict[str, Any]) -> None:
                if message["type"] == "sample" and message["name"] in dropped:
                    message["fn"] = message["fn"].mask(False)

        # Nothing is drawn, but control flow and neural network modules ask for a key all the same.
        known = handlers.seed(functools.partial(self.given, discrete), 0)
        traced = handlers.trace(Prepare(numpyro_sites.with_arrays(known)))
        values = {name: jnp.asarray(position[label]) for label, name in self.names.items()}
        with handlers.block():
            return -util.potential_energy(traced, (), {}, values), traced.trace

    def __call__(self, position: Sites, discrete: Sites) -> Any:
        return jaxprs.replaced(self._joint, special.in_place_of_jax)(position, discrete)

    def _joint(self, position: Sites, discrete: Sites) -> Any:
        from numpyro.distributions import constraints

        value, sites = self.sites(position, discrete)
        conditions = [one for site in sites.values() if site["type"] == "sample" for one in _conditions(site)]
        # `obs_mask` makes a latent site with an entry for every reading, and leaves those that were seen with no
        # density. Here each gets one of mass 1, which is free of the other sites and of any handler's scale.
        for name in discrete:
            if numpyro_sites.is_imputed(name, sites):
                law = sites[name]["fn"]
                least = sites[name]["value"] == jnp.asarray(numpyro_sites.bounds(law)[0])
                conditions.append(_over_events(numpyro_checks.mask_of(law), law.event_dim) | least)
        for label, name in self.names.items():
            law = sites[name]["fn"]
            if numpyro_sites.is_imputed(name, sites):
                missing = _over_events(numpyro_checks.mask_of(law), numpyro_sites.free_event_dim(law))
                value += jnp.where(missing, 0, norm.logpdf(position[label])).sum()
            # NumPyro clips a share that underflows, which leaves the density flat for ever beyond that point.
            # NaN there counts as zero density, and is reported if a run gets so far.
            if getattr(law.support, "base_constraint", law.support) is constraints.simplex:
                value = jnp.where(jnp.any(position[label] < np.log(np.finfo(float_dtype()).tiny)), jnp.nan, value)
        return jnp.where(numpyro_checks.all_hold(conditions), value, -jnp.inf) if conditions else value

    def by_site(self, position: Sites, discrete: Sites) -> Sites:
        """The log-density of each sample site, without Jacobians."""
        samples = {name: site for name, site in self.sites(position, discrete)[1].items() if site["type"] == "sample"}
        return {
            name: jnp.where(numpyro_checks.all_hold(_conditions(site)), site["fn"].log_prob(site["value"]), -jnp.inf)
            for name, site in samples.items()
        }

    def values(self, position: Sites, discrete: Sites) -> Sites:
        """Each latent site in its own support, and each deterministic one."""
        sites = self.sites(position, discrete)[1]
        latent = numpyro_sites.latent(sites)
        return {
            name: site["value"] for name, site in sites.items() if name in latent or site["type"] == "deterministic"
        }

    def bounds(self, position: Sites, discrete: Sites) -> dict[str, tuple[Any, Any]]:
        sites = self.sites(position, discrete)[1]
        return {name: numpyro_sites.bounds(sites[name]["fn"]) for name in discrete}


def _conditions(site: dict[str, Any]) -> list[Any]:
    law, found = site["fn"], numpyro_checks.valid(site["fn"])
    # Many a law checks no value, and none does if validation is off. That matters where a value can leave the support.
    if numpyro_sites.has_traced_support(law) if site["is_observed"] else law.support.is_discrete:
        found += numpyro_checks.masked(law, numpyro_checks.inside(law.support, site["value"]))
    return found


def _over_events(mask: Any, event_dim: int) -> Any:
    return jnp.reshape(jnp.asarray(mask, bool), jnp.shape(mask) + (1,) * event_dim)
