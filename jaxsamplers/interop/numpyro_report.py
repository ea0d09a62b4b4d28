"""What a NumPyro model adds to its draws: discrete sites, the observed data, their log likelihood, and new data."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base import jaxprs
from jaxsamplers.interop import batches, numpyro_sites
from jaxsamplers.interop.discrete.summing import Summed
from jaxsamplers.interop.numpyro_density import Density
from jaxsamplers.interop.numpyro_sites import Trace
from jaxsamplers.results.parameters import Groups, Report, Sites


def report(density: Density, summed: Summed | None, hidden: Collection[str], position: Sites) -> Report:
    """The model is traced now, so that later changes to its data reach nothing here.

    The `hidden` sites are those that `fn` cannot give, as they are discrete or depend on one that is.
    """
    from numpyro import handlers, prng_key

    undrawn: list[str] = []

    def run(values: Sites, key: jax.Array, redraw: Callable[[dict[str, Any]], Any] = lambda site: None) -> Trace:
        model = handlers.substitute(
            handlers.substitute(handlers.seed(density.model, key), values), substitute_fn=redraw
        )
        with handlers.block():
            return handlers.trace(numpyro_sites.with_arrays(model)).get_trace()

    def new_value(site: dict[str, Any]) -> Any:
        """The sites after it see this value, and not the one that was observed."""
        if not numpyro_sites.observed({"": site}):
            return None
        law, shape = site["fn"], jnp.shape(site["value"])
        site["fn"] = law = law.expand(
            jnp.broadcast_shapes(law.batch_shape, shape[: max(len(shape) - law.event_dim, 0)])
        )
        try:
            drawn = law.sample(prng_key())
        except Exception:  # it has no sampler, or one that needs another package
            undrawn.append(site["name"])
            return None
        site["kwargs"]["sample_shape"] = ()
        return drawn.astype(jnp.result_type(site["value"], drawn))

    def one(position: Sites, words: jax.Array) -> Groups:
        keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"), 3)
        values = density.values(position, summed.draw(position, keys[0]) if summed else {})
        known = {name: values[name] for name in (*density.names.values(), *(summed.blanks if summed else ()))}
        sites = run(known, keys[1])
        seen = numpyro_sites.observed(sites)
        again = run(known | {name: sites[name]["value"] for name in density.dropped}, keys[2], new_value)
        return {
            "posterior": {name: sites[name]["value"] for name in hidden},
            "observed_data": {name: site["value"] for name, site in seen.items()},
            "log_likelihood": {name: site["fn"].log_prob(site["value"]) for name, site in seen.items()},
            "posterior_predictive": {name: again[name]["value"] for name in seen},
        }

    function = jaxprs.frozen(one, position, np.zeros(2, np.uint32))

    def groups(rng: np.random.Generator, draws: Sites, parameters: Sites, wanted: Collection[str]) -> Groups:
        if undrawn and "posterior_predictive" in wanted:
            raise batches.cannot_predict(undrawn[0])
        words = batches.keys(rng, draws)

        def only(names: Collection[str], *rows: Any) -> Groups:
            return batches.mapped(
                lambda *row: {name: part for name, part in function(*row).items() if name in names}, *rows
            )

        found = only({*wanted} - {"observed_data"}, draws, words)
        if "observed_data" in wanted:
            first = only(["observed_data"], *jax.tree.map(lambda leaf: leaf[:1], (draws, words)))
            found |= jax.tree.map(lambda leaf: leaf[0], first)
        return found

    return groups
