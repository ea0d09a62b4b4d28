"""Climbing to modes from many points at once, by L-BFGS with backtracking."""

from typing import Any

import jax
import numpy as np
import optax

from jaxsamplers.auto.probe import Probe
from jaxsamplers.base.trees import as_float

_ITERATIONS = 300  # a climb that has not settled by then is still a fair start for the Gaussian fit
_GAIN = 1e-4  # a climber stops when it expects to gain less log-density than this
_LBFGS = optax.scale_by_lbfgs(memory_size=8)


_update = jax.jit(jax.vmap(_LBFGS.update))


def _choose(chosen: np.ndarray, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(chosen.reshape(-1, *[1] * (b.ndim - 1)), a, b), new, old)


def climb(probe: Probe, starts: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points reached from the rows of `starts`, and their log-densities. `scale` preconditions the steps.

    Each iteration evaluates one trial point for every climber, so a trial outside the support only
    shortens that climber's step.
    """
    offsets = np.zeros_like(starts)
    values, gradients = probe(starts)
    gradients = gradients @ scale
    shapes = jax.eval_shape(jax.vmap(_LBFGS.init), as_float(offsets))
    state = blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    steps, reach = np.zeros_like(starts), np.ones(len(starts))
    moved = climbing = np.isfinite(values)
    patience = _ITERATIONS  # once half have settled, the rest get as long again
    for iteration in range(_ITERATIONS):
        downhill, updated = jax.device_get(_update(as_float(-gradients), state, as_float(offsets)))
        direction = -downhill.astype(np.float64)
        uphill = np.sum(direction * gradients, axis=1) > 0
        state = _choose(moved & uphill, updated, state)
        state = _choose(moved & ~uphill, blank, state) if np.any(moved & ~uphill) else state
        # With no usable curvature, go along the gradient, twice as far as last time.
        plain = gradients * (2 * reach / np.maximum(np.linalg.norm(gradients, axis=1), 1e-300))[:, None]
        usable = uphill & np.isfinite(direction).all(axis=1) & (iteration > 0)
        steps = np.where(moved[:, None], np.where(usable[:, None], direction, plain), steps / 4)
        expected = np.sum(steps * gradients, axis=1)
        climbing = climbing & (expected > (_GAIN if iteration else 0))
        patience = patience if climbing.mean() > 0.5 else min(patience, 2 * iteration + 20)
        if not climbing.any() or iteration >= patience:
            break
        trial_values, trial_gradients = probe(starts + (offsets + steps) @ scale.T)
        moved = climbing & (trial_values >= values + 1e-4 * expected)
        offsets[moved] += steps[moved]
        values[moved], gradients[moved] = trial_values[moved], trial_gradients[moved] @ scale
        reach[moved] = np.linalg.norm(steps[moved], axis=1)
    return starts + offsets @ scale.T, values
