"""The whitening and the starting points of the coupled methods, learnt from pilots."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.auto.recipe import Problem
from jaxsamplers.base import random
from jaxsamplers.base.trees import as_float, pytree_dataclass
from jaxsamplers.pdmp.frame import Frame
from jaxsamplers.targets.target import Target

#: Starting points, and replicates in a pilot.
POOL = 256
_ALWAYS_DENSE = 24
_ELEMENT = 40  # what an element of an array costs a gradient, in operations of a matrix product


@pytree_dataclass
class PoolFrame(Frame):
    """Starts are picked from a fixed pool. Where `dense` is false, `diagonal` stands in for the scale.

    The choice is traced, so that new data compiles nothing whichever way it goes. None is always dense.
    """

    pool: Any
    diagonal: Any
    dense: Any

    def start(self, key: Array) -> Array:
        return jnp.asarray(self.pool)[(random.bits(key, 1)[0] % POOL).astype(np.int32)]

    def stretch(self, vector: Array, transpose: bool = False) -> Array:
        if self.dense is None:
            return Frame.stretch(self, vector, transpose)
        return jax.lax.cond(self.dense, lambda: Frame.stretch(self, vector, transpose), lambda: self.diagonal * vector)


@dataclasses.dataclass(frozen=True)
class Whitening:
    """A mean, a root of the covariance (a matrix or a diagonal), and whitened points to start from."""

    target: Target
    mean: np.ndarray
    scale: np.ndarray
    pool: np.ndarray
    widest: float = 1.0  # the largest standard deviation that whitening leaves in any direction
    narrowest: float = 1.0

    @classmethod
    def around(cls, problem: Problem) -> "Whitening":
        """From the heaviest mode. It is dense only where that saves more leapfrog steps than it costs."""
        target, (mean, scale, *_) = problem.fit.target, problem.fit.components[0]
        normals = problem.rng.standard_normal((POOL, target.dimension))
        values = problem.fit.probe(mean + normals @ scale.T)[0]
        # The lowest points may be outside the support, or up a wall that no trajectory comes down.
        kept = np.argsort(-values)[: min(np.isfinite(values).sum(), 3 * POOL // 4)]
        normals = normals[np.resize(kept, POOL)] if len(kept) else 0 * normals
        if target.dimension > _ALWAYS_DENSE:
            spread = np.linalg.norm(scale, axis=1)
            root = scale / spread[:, None]
            variances = np.maximum(np.linalg.eigvalsh(root @ root.T), 1e-12)
            widest, narrowest = np.sqrt(variances[-1]), np.mean(variances**-2.0) ** -0.25
            if widest / narrowest < 1.2 + 4 * target.dimension**2 / _gradient_cost(target):
                return cls(target, mean, spread, normals @ root.T, widest, narrowest)
        return cls(target, mean, scale, normals)

    def refit(self, points: np.ndarray, worth: float) -> "Whitening":
        """Move towards the moments of a pilot's draws, as far as `worth` independent ones can justify."""
        mean, dense = points.mean(axis=0), self.scale.ndim == 2
        white = np.linalg.solve(self.scale, (points - mean).T).T if dense else (points - mean) / self.scale
        spread = np.maximum(white.std(axis=0), 1e-2)
        change = spread ** _trust(np.log(spread), 1 / (2 * worth))
        scale, pool = self.scale * change, white[np.linspace(0, len(white) - 1, POOL).astype(int)] / change
        if dense and len(mean) > 1:
            correlation = (white / spread).T @ (white / spread) / len(white)
            np.fill_diagonal(correlation, 0.0)
            trust = min(_trust(correlation[np.triu_indices(len(mean), 1)], 1 / worth), 0.98)
            if trust > 0:
                root = np.linalg.cholesky(np.eye(len(mean)) + trust * correlation)
                scale, pool = scale @ root, np.linalg.solve(root, pool.T).T
        return dataclasses.replace(self, mean=mean, scale=scale, pool=pool)

    def frame(self) -> PoolFrame:
        size, dense = len(self.mean), self.scale.ndim == 2
        matrix = as_float(self.scale) if dense else np.zeros((size, size), as_float(0).dtype)
        diagonal = as_float(np.ones(size) if dense else self.scale)
        choice = None if size <= _ALWAYS_DENSE else np.bool_(dense)
        return PoolFrame(self.target, as_float(self.mean), matrix, as_float(self.pool), diagonal, choice)

    @property
    def points(self) -> np.ndarray:
        """The pool in the target's own coordinates."""
        return self.mean + (self.pool @ self.scale.T if self.scale.ndim == 2 else self.pool * self.scale)

    @property
    def name(self) -> str:
        return f"{'dense' if self.scale.ndim == 2 else 'diagonal'} whitening"


def _trust(deviations: np.ndarray, noise: float) -> float:
    """The share of some estimates' mean square that their noise does not explain."""
    return 1 - noise / max(float(np.mean(deviations**2)), noise)


_gradient = jax.jit(lambda target, point: target.evaluate(point))


def _gradient_cost(target: Target) -> float:
    """Roughly, in operations. It is counted and never timed, so that one key always gives one answer."""
    counts = _gradient.lower(target, as_float(np.zeros(target.dimension))).cost_analysis() or {}
    counted = max(counts.get("flops", 0.0), 0.0) + _ELEMENT * max(counts.get("transcendentals", 0.0), 0.0)
    return counted + _ELEMENT * (target.footprint + 3 * target.dimension)
