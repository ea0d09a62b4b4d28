"""Climbing to modes from many points at once, by L-BFGS with backtracking."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsamplers.auto.probe import Probe
from jaxsamplers.base.trees import as_float, select

_ITERATIONS = 300  # a climb that has not settled by then is still a fair start for the Gaussian fit
_GAIN = 1e-4  # a climber stops when it expects to gain less log-density than this
_LBFGS = optax.scale_by_lbfgs(memory_size=8)


class _Memory(NamedTuple):
    state: Any
    direction: Array


@jax.jit
@jax.vmap
def _remember(state: Any, point: Array, gradient: Array, moved: Array) -> _Memory:
    """The quasi-Newton direction at a new point. A direction that is not uphill clears the memory."""
    downhill, updated = _LBFGS.update(-gradient, state, point)
    uphill = jnp.sum(-downhill * gradient) > 0
    return _Memory(select(moved, select(uphill, updated, _LBFGS.init(point)), state), -downhill)


def climb(probe: Probe, starts: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points reached from the rows of `starts`, and their log-densities. `scale` preconditions the steps.

    Each iteration evaluates one trial point for every climber, so a trial outside the support only
    shortens that climber's step.
    """
    offsets = np.zeros_like(starts)
    values, gradients = probe(starts)
    gradients = gradients @ scale
    shapes = jax.eval_shape(jax.vmap(_LBFGS.init), as_float(offsets))
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    steps, reach = np.zeros_like(starts), np.ones(len(starts))
    moved = climbing = np.isfinite(values)
    for iteration in range(_ITERATIONS):
        state, direction = _remember(state, as_float(offsets), as_float(gradients), moved)
        direction = np.asarray(direction, np.float64)
        # With no usable curvature, go along the gradient, twice as far as last time.
        plain = gradients * (2 * reach / np.maximum(np.linalg.norm(gradients, axis=1), 1e-300))[:, None]
        usable = (np.sum(direction * gradients, axis=1) > 0) & np.isfinite(direction).all(axis=1) & (iteration > 0)
        steps = np.where(moved[:, None], np.where(usable[:, None], direction, plain), steps / 4)
        expected = np.sum(steps * gradients, axis=1)
        climbing = climbing & (expected > (_GAIN if iteration else 0))
        if not climbing.any():
            break
        trial_values, trial_gradients = probe(starts + (offsets + steps) @ scale.T)
        moved = climbing & (trial_values >= values + 1e-4 * expected)
        offsets[moved] += steps[moved]
        values[moved], gradients[moved] = trial_values[moved], trial_gradients[moved] @ scale
        reach[moved] = np.linalg.norm(steps[moved], axis=1)
    return starts + offsets @ scale.T, values
