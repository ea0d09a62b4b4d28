"""Stopping the adaptation of Adaptive Restore, for independent tours and the evidence.

McKimm, Wang, Pollock, Robert and Roberts, section 6. The store approximates the minimal law, which is proportional to
κ⁻ p. To regenerate from its points would keep their error as a bias, and they have no density to give the evidence.
So a Gaussian mixture q is fitted to them, and its draws are thinned to the minimal law itself, as in `minimal`.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsamplers.base import checks, random
from jaxsamplers.base.compiling import compiled, in_batches
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float
from jaxsamplers.distributions.laws import gaussian, mixture
from jaxsamplers.restore.diffusions.adaptive_chain import Adaptive, AdaptiveChain
from jaxsamplers.restore.diffusions.rates import PartialRate
from jaxsamplers.restore.diffusions.thinning import DiffusionRestore, block_for
from jaxsamplers.restore.recordable import Process

_STEPS_A_CALL = 4096
_POINTS = 8192  # of the store that are used, and as many again about it
_POINTS_A_DIMENSION = 20  # that a component needs
_CLUSTERS = (1, 2, 4, 8)
_INFLATION = 1.5  # of each cluster's covariance
_BROAD, _BROAD_WEIGHT = 4.0, 0.1  # one more component has this many times the covariance of the whole store
_MARGIN = 1.5  # of the envelope, over the largest ratio seen

Components = list[tuple[float, np.ndarray, np.ndarray]]  # weights, means and covariances


def _advance(process: Adaptive, key: Array, state: Any) -> tuple[Any, Array]:
    def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, info = process.step(keys[carry[2]], carry[0])
        return state, info.done, carry[2] + 1

    keys, start = random.split(key, _STEPS_A_CALL), (state, jnp.bool_(False), jnp.int32(0))
    return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < _STEPS_A_CALL), step, start)[:2]


def _learnt(process: Adaptive, rng: np.random.Generator) -> np.ndarray:
    """The store at the end of one replicate, in a random order."""
    state = compiled(type(process).init, hasty=True)(process, random.host_key(rng))
    for _ in range(-(-process.max_steps // _STEPS_A_CALL)):
        state, done = compiled(_advance)(process, random.host_key(rng), state)
        if done:
            count = state.added if isinstance(process, AdaptiveChain) else state.filled
            return rng.permutation(np.asarray(state.store, np.float64)[: int(count), : process.rate.target.dimension])
    raise SamplingError(f"The adaptive process had not ended after {process.max_steps:,} steps. {process.cap_advice}.")


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T))


def _fitted(points: np.ndarray, clusters: int, rng: np.random.Generator) -> Components:
    """A Gaussian for each cluster of k-means that has enough points, and a broad one."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of an empty cluster, which is left out
        labels = scipy.cluster.vq.kmeans2(points / points.std(axis=0), clusters, minit="++", seed=rng)[1]
    groups = [points[labels == label] for label in range(clusters)]
    return [(_BROAD_WEIGHT, points.mean(axis=0), _BROAD * _covariance(points))] + [
        (len(group) / len(points), group.mean(axis=0), _INFLATION * _covariance(group))
        for group in groups
        if len(group) >= _POINTS_A_DIMENSION * points.shape[1]
    ]


def _log_envelope(components: Components, points: np.ndarray, log_masses: np.ndarray) -> float:
    """The least log M for which M q is above κ⁻ p at these points."""
    total = sum(weight for weight, _, _ in components)
    terms = [math.log(w / total) + _log_normal(points, mean, covariance) for w, mean, covariance in components]
    return float(np.max(log_masses - scipy.special.logsumexp(terms, axis=0)))


def _log_normal(points: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(covariance)
    squares = np.sum(np.linalg.solve(root, (points - mean).T) ** 2, axis=0)
    return -(squares + len(mean) * math.log(2 * math.pi)) / 2 - np.log(np.diag(root)).sum()


def freeze(key: Array, sampler: Process) -> Process:
    """Run one replicate of Adaptive Restore, and return Restore with the law that it learnt, held fixed.

    A replicate of the new sampler is an independent tour, and its result includes the evidence. It is `minimal`, with
    the same target, dynamics and `rate_bound`, and with a proposal fitted to the store. Where that proposal falls
    short, a run reports negative rates.

    Args:
        key: a JAX random key, for the adaptive process.
        sampler: from `adaptive` or `adaptive_population`.

    Raises:
        SamplingError: if the process stored too few points to fit a law to.
    """
    checks.on_the_host("freeze")
    if not isinstance(sampler, Adaptive):
        raise TypeError(f"sampler must come from adaptive or adaptive_population, not be {type(sampler).__name__}")
    rng, rate, dimension = random.generator(checks.key(key)), sampler.rate, sampler.rate.target.dimension
    stored = _learnt(sampler, rng)[:_POINTS]
    if len(stored) < (fewest := 2 * _POINTS_A_DIMENSION * dimension):
        raise SamplingError(
            f"The adaptive process stored {len(stored):,} points, and a law needs {fewest:,}. Lengthen its burn_in or "
            "duration, or raise its capacity."
        )
    # Half the store is fitted. The envelope must cover all of it, and the places about it that it has not reached.
    nearby = rng.multivariate_normal(stored.mean(axis=0), _BROAD * _covariance(stored), _POINTS)
    points = as_float(np.vstack([stored, nearby]))
    at = in_batches(PartialRate.__call__, rate, points, size=256)
    adding = np.isfinite(at.logdensity) & (at.partial < 0)
    points, log_masses = points[adding], np.log(-at.partial[adding].astype(np.float64)) + at.logdensity[adding]
    candidates = [_fitted(stored[::2], clusters, rng) for clusters in _CLUSTERS]
    envelopes = [_log_envelope(components, points, log_masses) for components in candidates]
    weights, means, covariances = zip(*candidates[int(np.argmin(envelopes))], strict=True)
    law = mixture(list(map(gaussian, map(rate.target.layout.unflatten, means), covariances)), weights)
    log_constant = as_float(min(envelopes) + math.log(_MARGIN))
    return DiffusionRestore(rate, law, log_constant, sampler.bound, as_float(0.0), block_for(rate, True))
