"""A result for a model with no run behind it, for tests of what is done after a fit."""

import jax
import numpy as np

from jaxsamplers.base.tracing import trace_function
from jaxsamplers.results import parameters
from tests.results.made_up import made_up


def unfitted(problem, count=400, spread=0.3):
    """Its draws are scattered about the start."""
    rng, start = np.random.default_rng(0), problem["initial_position"]
    draws = jax.tree.map(lambda leaf: (leaf + spread * rng.normal(size=(count, *leaf.shape))).astype(leaf.dtype), start)
    with parameters.in_precision_of(draws):
        fn = trace_function(problem["fn"], start, replayed=True)
        fields = parameters.fields(fn, draws, np.arange(count))
    return made_up(jax.tree.map(lambda leaf: np.zeros(leaf.shape), fn.output), draws=draws, warnings=(), **fields)
