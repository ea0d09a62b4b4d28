"""Work for each draw of a result, in batches of a bounded size and with a progress bar."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base import jaxprs
from jaxsamplers.base.tracing import Model, trace_function
from jaxsamplers.base.trees import PyTree
from jaxsamplers.engine.progress import progress_bar
from jaxsamplers.results.parameters import batch_size, collected, over_draws


def keys(rng: np.random.Generator, draws: PyTree) -> np.ndarray:
    """The data of a Threefry key for each draw."""
    return rng.integers(2**32, size=(len(jax.tree.leaves(draws)[0]), 2), dtype=np.uint32)


def with_bar(function: Callable[..., PyTree], size: int, *rows: PyTree) -> PyTree:
    """`function` takes up to `size` rows at once."""
    count = len(jax.tree.leaves(rows)[0])
    with progress_bar(None, count, description="to_arviz", unit=" draws") as report:
        return collected(function, size, *rows, report=report)


def mapped(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """A JAX function of each row."""
    example = jax.tree.map(lambda leaf: leaf[0], rows)
    traced_fn = trace_function(Model(jaxprs.as_function(*jaxprs.traced(lambda row: function(*row), example))), example)
    if not jax.tree.leaves(traced_fn.output):
        return traced_fn.output
    size = batch_size(traced_fn, len(jax.tree.leaves(rows)[0]))
    return with_bar(lambda *part: over_draws(traced_fn, part, most=size), size, *rows)


def cannot_predict(name: str) -> Any:
    return TypeError(f"the law of {name} cannot be drawn from: pass posterior_predictive=False")
