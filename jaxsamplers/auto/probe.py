"""The target on the host: one compiled batch of values and gradients serves the whole fit."""

import jax
import numpy as np

from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.engine.compiling import compiled
from jaxsamplers.targets.target import Target

_BATCH = 64
_BATCH_BYTES = 2**28


def _evaluate(target: Target, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(target.raw))(points)


class Probe:
    """Evaluates a target at any number of points, in float64 NumPy arrays."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.batch = int(np.clip(_BATCH_BYTES // (target.footprint * float_dtype().itemsize), 1, _BATCH))

    def raw(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-densities and gradients at the rows of `points`, NaN and all."""
        padded = as_float(np.concatenate([points, np.repeat(points[-1:], -len(points) % self.batch, axis=0)]))
        parts = [compiled(_evaluate)(self.target, batch) for batch in np.split(padded, len(padded) // self.batch)]
        values, gradients = (np.concatenate(part, dtype=np.float64)[: len(points)] for part in zip(*parts, strict=True))
        return values, gradients

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, with -inf and a zero gradient wherever the log-density is not finite."""
        values, gradients = self.raw(points)
        inside = np.isfinite(values)
        return np.where(inside, values, -np.inf), np.where(inside[:, None] & np.isfinite(gradients), gradients, 0.0)
