"""What a PyMC model adds to its draws: discrete variables, its data, their log likelihood, and new data."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxsamplers.interop import batches
from jaxsamplers.interop.discrete.summing import Summed
from jaxsamplers.interop.pymc_forward import Forward
from jaxsamplers.interop.pymc_graphs import Graphs, with_checks
from jaxsamplers.results.parameters import Groups, Report, Sites

_NUMBERS = 2**19  # of new data in one batch


def report(model: Any, graphs: Graphs, summed: Summed | None, dropped: list[Any], hidden: list[Any]) -> Report:
    """The `hidden` variables are those that `fn` cannot give, as they are discrete or depend on one that is.

    Of them, nothing in the log-density depends on the `dropped` ones, which are drawn from their own laws.
    """
    seen, free, values = list(model.observed_RVs), list(model.free_RVs), dict(model.rvs_to_values)
    names, forward = [variable.name for variable in seen], Forward(graphs.values)

    def named(variables: list[Any], outputs: list[Any], position: Sites) -> Sites:
        function, labels = graphs.function(outputs), [variable.name for variable in variables]
        return batches.mapped(lambda row: dict(zip(labels, function(row), strict=True)), position)

    def drawn(variables: list[Any], given: dict[Any, np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
        def batch(*rows: np.ndarray) -> list[np.ndarray]:
            cast = {variable: part.astype(variable.dtype) for variable, part in zip(given, rows, strict=True)}
            return forward(variables, cast, rng, len(rows[0]))

        width = sum(part.size for part in batch(*(rows[:1] for rows in given.values())))
        found = batches.with_bar(batch, int(np.clip(_NUMBERS // max(width, 1), 1, 1000)), *given.values())
        for variable, rows in zip(variables, found, strict=True):
            if rows.size and np.isnan(rows).all():
                raise batches.cannot_predict(variable.name)
        return found

    def groups(rng: np.random.Generator, draws: Sites, parameters: Sites, wanted: Collection[str]) -> Groups:
        count, position = len(words := batches.keys(rng, draws)), dict(draws)
        data = dict(zip(seen, forward([values[variable] for variable in seen], {}, rng, count), strict=True))
        if summed:
            position |= batches.mapped(
                lambda row, key: summed.draw(row, jax.random.wrap_key_data(key, impl="threefry2x32")), draws, words
            )
        latent = named(hidden, model.replace_rvs_by_values(hidden), position) if hidden else {}
        if dropped:
            given = {variable: (parameters | latent)[variable.name] for variable in free if variable not in dropped}
            new = drawn(dropped, given | data, rng)
            position |= {values[variable].name: rows for variable, rows in zip(dropped, new, strict=True)}
            latent = named(hidden, model.replace_rvs_by_values(hidden), position)
        found = {
            "posterior": latent,
            "observed_data": {variable.name: np.array(rows[0]) for variable, rows in data.items()},
        }
        if seen and "log_likelihood" in wanted:
            found["log_likelihood"] = named(seen, with_checks(model.logp(seen, sum=False)), position)
        if seen and "posterior_predictive" in wanted:
            given = {variable: (parameters | latent)[variable.name] for variable in free}
            found["posterior_predictive"] = dict(zip(names, drawn(seen, given, rng), strict=True))
        return found | {
            "constant_data": graphs.constant_data([*model.basic_RVs, *model.deterministics, *model.potentials])
        }

    return groups
