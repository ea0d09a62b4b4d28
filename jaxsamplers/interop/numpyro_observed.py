"""The observed sites of a NumPyro model: their data, their log likelihood, and new data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base.tracing import Model, pin
from jaxsamplers.interop import numpyro_sites
from jaxsamplers.interop.numpyro_sites import Trace
from jaxsamplers.results.parameters import Observations, Sites, over_draws


def observations(model: Callable[[], Any], continuous: list[str], *, summed: bool) -> Observations:
    """Where discrete sites are `summed` out there is no log likelihood, and predictions draw them from their priors."""
    from numpyro import handlers

    def seen(parameters: Sites, key: Any = 0) -> Trace:
        with handlers.block():
            known = handlers.substitute(handlers.seed(model, key), {name: parameters[name] for name in continuous})
            return numpyro_sites.observed(handlers.trace(known).get_trace())

    def each(function: Callable[[Any], Sites], rows: Any) -> Sites:
        return over_draws(pin(Model(function), jax.tree.map(lambda leaf: leaf[0], rows)), rows)

    def heights(parameters: Sites) -> Sites:
        return {name: site["fn"].log_prob(site["value"]) for name, site in seen(parameters).items()}

    def new_data(row: tuple[jax.Array, Sites]) -> Sites:
        model_key, key = jax.random.split(jax.random.wrap_key_data(row[0], impl="threefry2x32"))
        found = {}
        for index, (name, site) in enumerate(seen(row[1], model_key).items()):
            law, shape = site["fn"], jnp.shape(site["value"])
            batch = jnp.broadcast_shapes(law.batch_shape, shape[: len(shape) - law.event_dim])
            try:
                found[name] = law.expand(batch).sample(jax.random.fold_in(key, index))
            except NotImplementedError:
                raise TypeError(f"the law of {name} cannot be drawn from: pass posterior_predictive=False") from None
        return found

    def predict(rng: np.random.Generator, draws: Sites, parameters: Sites) -> Sites:
        words = rng.integers(2**32, size=(len(parameters[continuous[0]]), 2), dtype=np.uint32)
        return each(new_data, (words, parameters))

    def data(parameters: Sites) -> Sites:
        first = {name: values[:1] for name, values in parameters.items()}
        found = each(lambda row: {name: site["value"] for name, site in seen(row).items()}, first)
        return {name: values[0] for name, values in found.items()}

    return Observations(data, lambda draws, parameters: {} if summed else each(heights, parameters), predict)
