"""The state-space models of Lee, Doucet and Łatuszyński (2014), section 7.

The paper's data are not published, so they are simulated here from a fixed seed.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # loads a subpackage when it is used. The command line imports every example, and `stats` takes 0.4 s.
from jax import Array

from jaxsamplers.base.trees import as_float
from jaxsamplers.smc.model import FeynmanKac

_SEED = 2014
_PERSISTENCE = 0.9
_NODES = 32


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PathExample:
    """A law on paths, and what is known about it.

    Attributes:
        model: as `perfect_sample` takes it.
        mean, sd: of the state at each time.
        log_evidence: the log of the mean product of the potentials.
        observations: the data, if there are any.
        forgetting_bound: a bound on the paper's F (its equation 28), if one is known.
    """

    model: FeynmanKac
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float
    observations: np.ndarray | None = None
    forgetting_bound: float | None = None


def _standard_normal(key: Array, *_: Any) -> Array:
    return jax.random.normal(key)


def _unit_uniform(key: Array, *_: Any) -> Array:
    return jax.random.uniform(key)


def _random_walk(key: Array, time: Array, state: Array, cells: Array, scale: Array) -> Array:
    return state + scale * jax.random.normal(key)


def _in_cell(time: Array, state: Array, cells: Array, scale: Array) -> Array:
    return jnp.where(jnp.floor(state) == cells[time], 0.0, -jnp.inf)


def _confined(initial: Callable[..., Array], first: Any, cells: np.ndarray, scale: float) -> PathExample:
    """A Gaussian random walk that is in [cells[t], cells[t] + 1) at each time, solved by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    points, weights, step = cells[:, None] + (nodes + 1) / 2, weights / 2, scipy.stats.norm(scale=scale)
    moves = step.pdf(points[1:, None, :] - points[:-1, :, None]) * weights
    forward, backward, log_evidence = [first.pdf(points[0]) * weights], [np.ones(_NODES)], 0.0
    for move, reverse in zip(moves, moves[::-1], strict=True):
        log_evidence += math.log(forward[-1].sum())
        forward.append(forward[-1] / forward[-1].sum() @ move)
        backward.append(reverse @ backward[-1] / backward[-1].sum())
    marginals = np.array(forward) * np.array(backward[::-1])
    marginals /= marginals.sum(axis=1, keepdims=True)
    mean = (marginals * points).sum(axis=1)
    # Equation 28 at the widest jump, from the far edge of one cell to the far edge of the next.
    jump = abs(np.diff(cells)).max(initial=0)
    arrival = min(step.cdf(jump + 1) - step.cdf(jump), first.cdf(cells[0] + 1) - first.cdf(cells[0]))
    return PathExample(
        model=FeynmanKac(initial, _random_walk, _in_cell, len(cells), args=(as_float(cells), as_float(scale))),
        mean=mean,
        sd=np.sqrt((marginals * (points - mean[:, None]) ** 2).sum(axis=1)),
        log_evidence=log_evidence + math.log(forward[-1].sum()),
        forgetting_bound=float(step.pdf(jump) / step.pdf(jump + 1) / arrival),
    )


def absorbing_medium(horizon: int = 100) -> PathExample:
    """A random walk that has stayed in [0, 1] for 100 steps (a state-space model)."""
    return _confined(_unit_uniform, scipy.stats.uniform(), np.zeros(horizon), 0.5)


def censored_sensors(horizon: int = 100) -> PathExample:
    """A random walk seen only through the unit interval that holds it, over 100 steps (a state-space model)."""
    rng, scale = np.random.default_rng(_SEED), math.sqrt(5)
    # As in the paper's data, no two readings in a row are more than 3 apart.
    steps = scipy.stats.truncnorm.ppf(rng.random(horizon), -3 / scale, 3 / scale, scale=scale)
    cells = np.floor(np.cumsum(np.append(steps[0] / scale, steps[1:])))
    return dataclasses.replace(_confined(_standard_normal, scipy.stats.norm(), cells, scale), observations=cells)


def _autoregression(key: Array, time: Array, state: Array, observations: Array) -> Array:
    return _PERSISTENCE * state + jax.random.normal(key)


def _gaussian_likelihood(time: Array, state: Array, observations: Array) -> Array:
    return -((observations[time] - state) ** 2 + math.log(2 * math.pi)) / 2


def kalman_smoother(observations: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The smoothed means and variances of the linear Gaussian model, and its log-evidence."""
    means, variances = np.zeros((2, len(observations)))
    mean, variance, log_evidence = 0.0, 1.0, 0.0
    for time, observation in enumerate(observations):
        log_evidence += scipy.stats.norm.logpdf(observation, mean, math.sqrt(variance + 1))
        gain = variance / (variance + 1)
        means[time], variances[time] = mean + gain * (observation - mean), (1 - gain) * variance
        mean, variance = _PERSISTENCE * means[time], _PERSISTENCE**2 * variances[time] + 1
    for time in reversed(range(len(observations) - 1)):
        predicted = _PERSISTENCE**2 * variances[time] + 1
        gain = _PERSISTENCE * variances[time] / predicted
        means[time] += gain * (means[time + 1] - _PERSISTENCE * means[time])
        variances[time] += gain**2 * (variances[time + 1] - predicted)
    return means, variances, float(log_evidence)


def linear_gaussian(horizon: int = 100) -> PathExample:
    """An autoregression seen through Gaussian noise, over 100 steps (a state-space model)."""
    shocks, noise = np.random.default_rng(_SEED).standard_normal((horizon, 2)).T
    observations = np.convolve(shocks, _PERSISTENCE ** np.arange(horizon))[:horizon] + noise
    mean, variance, log_evidence = kalman_smoother(observations)
    model = FeynmanKac(_standard_normal, _autoregression, _gaussian_likelihood, horizon, args=(as_float(observations),))
    return PathExample(
        model=model, mean=mean, sd=np.sqrt(variance), log_evidence=log_evidence, observations=observations
    )


EXAMPLES = {
    "absorbing-medium": absorbing_medium,
    "censored-sensors": censored_sensors,
    "linear-gaussian": linear_gaussian,
}
