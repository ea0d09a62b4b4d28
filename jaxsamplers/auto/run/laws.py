"""The law that Kick-Kac teleportation and the diffusions regenerate from."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxsamplers.auto.run.annealed import weigh
from jaxsamplers.auto.run.plan import Problem
from jaxsamplers.base import linear
from jaxsamplers.base.trees import as_float
from jaxsamplers.distributions.skewed import Part, Radial, SkewedMixture
from jaxsamplers.targets.target import Target

#: Of the normal and the t laws, for one mode and for several. A law that is too narrow costs more than a wide one.
_TAILS = np.array([[0.7, 0.3, 0.0, 0.0], [0.6, 0.28, 0.12, 0.0]])
_VARIANCES = np.array([1.06, 1.06, 1.2, 1.0])


class Cover(NamedTuple):
    target: Target
    law: SkewedMixture
    scale: np.ndarray  # a root of the covariance within a mode
    log_evidence: float


def cover(problem: Problem) -> Cover:
    """One mode is run behind its map. A chain has one set of coordinates, so several modes get an ellipse each."""
    log_masses, size = weigh(problem).log_masses, problem.target.dimension
    weights, zero, one = special.softmax(log_masses), np.zeros(size), np.ones(size)
    if several := len(weights) > 1:
        roots = [gaussian.scale[:, None] * gaussian.turn_rows(np.eye(size)) for gaussian in problem.gaussians]
        parts = [
            Part(gaussian.shift, one, one, zero, zero, root, np.linalg.inv(root), -np.linalg.slogdet(root)[1])
            for gaussian, root in zip(problem.gaussians, roots, strict=True)
        ]
        target, scale = problem.target, linear.triangular(*(np.sqrt(weights)[:, None, None] * roots))
    else:
        parts, target, scale = [Part(zero, one, one, zero, zero, one, one, 0.0)], problem.mapped, one
    # Parts are repeated up to a power of two, so that few shapes are ever compiled.
    order = np.arange(1 << (len(parts) - 1).bit_length()) % len(parts)
    stacked: Any = jax.tree.map(lambda *leaves: np.stack(leaves)[order], *parts)
    shares = (0.9 * weights + 0.1 / len(parts))[order] / np.bincount(order)[order]
    law = SkewedMixture(target.layout, stacked, shares, Radial.of(_TAILS[int(several)], _VARIANCES, size))
    return Cover(target, jax.tree.map(as_float, law), as_float(scale), float(special.logsumexp(log_masses)))
