"""Which of the averaged quantities that never varied in a run could have varied.

Models often hold constants, such as the zeros of a Cholesky factor. An event that was never seen looks just the same,
and its error bar of zero is wrong.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base.names import rows
from jaxsamplers.base.tracing import TracedFunction, depends
from jaxsamplers.base.trees import PyTree
from jaxsamplers.engine import lanes
from jaxsamplers.engine.lanes import Job
from jaxsamplers.results.parameters import over_draws

_TRIALS = 512
_WIDEST = 30.0  # times the spread of the draws
_ROUNDING = 1e-3  # a relative change that is put down to it


def could_vary(job: Job, draws: PyTree, still: np.ndarray) -> np.ndarray:
    """Those of the `still` quantities that are step functions of the position, or that change further out."""
    if not still.any():
        return still
    _, _, (position, _), value = lanes.outline(job)
    if job.fn is None:
        return still & np.concatenate([np.full(leaf.size, leaf.dtype == bool) for leaf in jax.tree.leaves(value)])
    return changing(job.fn, position, draws, still)


def changing(fn: TracedFunction, position: PyTree, draws: PyTree, still: np.ndarray) -> np.ndarray:
    """The same for a function of positions shaped like this one."""
    leaves, stepped = jax.tree.leaves(fn.output), _step_functions(fn, position)
    found = np.repeat(
        [leaf.dtype == bool or str(i) in stepped for i, leaf in enumerate(leaves)], [x.size for x in leaves]
    )
    if not fn.may_fail and (still & ~found).any() and len(jax.tree.leaves(draws)[0]):
        found |= _changes_further_out(fn, draws)
    return still & found


def _step_functions(fn: TracedFunction, position: PyTree) -> set[str]:
    """The indices of the results that depend on the position, and yet have no derivative in it."""

    def numbered(tree: PyTree) -> dict[str, jax.Array]:
        return {str(index): leaf for index, leaf in enumerate(jax.tree.leaves(tree))}

    def slopes(direction: PyTree) -> dict[str, jax.Array]:
        return numbered(jax.jvp(fn, (jax.tree.map(jnp.zeros_like, position),), (direction,))[1])

    dependent = depends(lambda position: numbered(fn(position)), position)
    try:
        return dependent - depends(slopes, position)
    except (TypeError, ValueError, NotImplementedError):  # a discrete position, or a callback
        return dependent


def _changes_further_out(fn: TracedFunction, draws: PyTree) -> np.ndarray:
    """Which entries change when the draws are spread ever more widely about their mean."""
    factors = np.geomspace(1, _WIDEST, _TRIALS)

    def spread(leaf: np.ndarray) -> np.ndarray:
        chosen = leaf[np.linspace(0, len(leaf) - 1, _TRIALS).astype(int)]
        wide = leaf.mean(axis=0) + ((chosen - leaf.mean(axis=0)).T * factors).T
        return wide.astype(leaf.dtype) if leaf.dtype.kind == "f" else chosen

    values = rows(over_draws(fn, jax.tree.map(spread, draws)))
    with np.errstate(invalid="ignore"):
        return np.any(np.isfinite(values) & (abs(values - values[0]) > _ROUNDING * abs(values[0])), axis=0)
