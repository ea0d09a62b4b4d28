"""The observed variables of a PyMC model: their data, their log likelihood, and new data."""

from typing import Any

import jax
import numpy as np

from jaxsamplers.base.tracing import Model, pin
from jaxsamplers.interop.pymc_graphs import Graphs
from jaxsamplers.results.parameters import Observations, Sites, over_draws


def observations(model: Any, graphs: Graphs) -> Observations:
    import pytensor
    from pymc import pytensorf

    seen, free = list(model.observed_RVs), list(model.free_RVs)
    names = [variable.name for variable in seen]

    def data(parameters: Sites) -> Sites:
        values = graphs.replaced([model.rvs_to_values[variable] for variable in seen], {})
        return dict(zip(names, pytensor.function([], values, mode="FAST_COMPILE")(), strict=True))

    def log_likelihood(draws: Sites, parameters: Sites) -> Sites:
        function = graphs.function(model.logp(seen, sum=False))
        named = Model(lambda position: dict(zip(names, function(position), strict=True)))
        return over_draws(pin(named, jax.tree.map(lambda leaf: leaf[0], draws)), draws)

    def predict(rng: np.random.Generator, draws: Sites, parameters: Sites) -> Sites:
        """PyTensor draws these itself, since it has many a law that it cannot give to JAX."""
        inputs = {variable: variable.type() for variable in free}
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "allow_input_downcast": True}
        draw = pytensorf.compile(
            list(inputs.values()), graphs.replaced(seen, inputs), random_seed=int(rng.integers(2**31)), **options
        )
        rows = [draw(*row) for row in zip(*(parameters[variable.name] for variable in free), strict=True)]
        return {name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}

    return Observations(data, log_likelihood, predict)
