"""The targets of Douc, Durmus, Enfroy and Olsson, section 5.

The paper publishes neither its fourteen centres nor its volatility data, so both are generated here, from
NumPy's frozen legacy generator with a fixed seed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxsamplers.base.trees import as_float
from jaxsamplers.examples.catalogue import Example

_SEED = 0
_QUARTIC_CENTRE, _QUARTIC_WEIGHT = np.array([-7.0, -6.5]), 0.8
_SPACING = 3.0  # closer Gaussians would all but merge
_OBSERVATIONS = 100
_SIDE, _TAU, _LAMBDA, _ALPHA = 5, 2.0, 0.5, 0.1


def _two_modes_logdensity(x: Array) -> Array:
    return jnp.logaddexp(-((x[0] - 10) ** 2) / 2, -((x[0] + 10) ** 2) / 2) - x[1] ** 2 / 2 - math.log(4 * math.pi)


def two_modes() -> Example:
    """Two unit Gaussians, twenty standard deviations apart (2 dimensions).

    Equation 5.4.
    """
    return Example(
        logdensity=_two_modes_logdensity,
        initial_position=np.array([10.0, 0.0]),
        starts=np.array([[-10.0, 0.0]]),
        mean=np.zeros(2),
        sd=np.sqrt([101.0, 1.0]),
        log_evidence=0.0,
    )


def _centres() -> np.ndarray:
    """The first fourteen uniform points on [-8, 8]² that keep their distance from every earlier mode."""
    modes = [_QUARTIC_CENTRE]
    for point in np.random.RandomState(_SEED).uniform(-8, 8, (200, 2)):
        if np.linalg.norm(point - modes, axis=1).min() > _SPACING:
            modes.append(point)
    return np.array(modes[1:15])


def fifteen_modes() -> Example:
    """Fourteen unit Gaussians at generated centres, and one mode with light tails (2 dimensions).

    Equation 5.6. The last row of `starts` is the light-tailed mode.
    """
    centres = _centres()
    weights = np.append(np.ones(14), _QUARTIC_WEIGHT) / (14 + _QUARTIC_WEIGHT)
    log_quartic = math.log(weights[-1]) - 2 * math.log(2 * math.gamma(1.25))
    log_gaussian = math.log(weights[0] / (2 * math.pi))

    def logdensity(x: Array) -> Array:
        gaussians = logsumexp(-jnp.sum((x - as_float(centres)) ** 2, axis=1) / 2) + log_gaussian
        return jnp.logaddexp(gaussians, log_quartic - jnp.sum((x - as_float(_QUARTIC_CENTRE)) ** 4))

    modes = np.vstack([centres, _QUARTIC_CENTRE])
    variances = np.append(np.ones(14), math.gamma(0.75) / math.gamma(0.25))
    mean = weights @ modes
    sd = np.sqrt(weights @ (variances[:, None] + (modes - mean) ** 2))
    return Example(logdensity=logdensity, initial_position=modes[0], starts=modes, mean=mean, sd=sd, log_evidence=0.0)


def volatility_data() -> np.ndarray:
    """Observations simulated from the prior, each with variance exp(x) / τ."""
    rng = np.random.RandomState(_SEED)
    precision, persistence = rng.gamma(21, 1 / 5), 2 * rng.beta(20, 2) - 1
    states = rng.standard_normal(_OBSERVATIONS)
    states[0] /= math.sqrt(1 - persistence**2)
    for index in range(1, _OBSERVATIONS):
        states[index] += persistence * states[index - 1]
    return np.exp(states / 2) / math.sqrt(precision) * rng.standard_normal(_OBSERVATIONS)


def _autoregression(persistence: Array, shocks: Array) -> Array:
    """x[k] = ρ x[k - 1] + shocks[k], by doubling the reach of each term: a few passes in place of a long loop."""
    for level in range((len(shocks) - 1).bit_length()):
        shocks = shocks + persistence * jnp.concatenate([jnp.zeros(2**level, shocks.dtype), shocks[: -(2**level)]])
        persistence = persistence * persistence
    return shocks


def stochastic_volatility() -> Example:
    """A stochastic volatility model of 100 simulated observations (102 dimensions).

    Section 5.2, following its energy: an observation has variance exp(x) / τ, and ρ ranges over (-1, 1).
    The position holds alpha = -log(τ) / 2, beta = artanh ρ, and the shocks z.
    """
    squares = as_float(volatility_data() ** 2)

    def logdensity(position: dict[str, Array]) -> Array:
        alpha, beta, z = position["alpha"], position["beta"], position["z"]
        states = _autoregression(jnp.tanh(beta), jnp.concatenate([z[:1] * jnp.cosh(beta), z[1:]]))
        prior = 42 * alpha + 5 * jnp.exp(-2 * alpha) + 22 * jax.nn.softplus(-2 * beta) + 4 * beta
        return -prior - _OBSERVATIONS * alpha - jnp.sum(states + jnp.exp(-states - 2 * alpha) * squares + z**2) / 2

    return Example(logdensity=logdensity, initial_position={"alpha": -0.7, "beta": 1.0, "z": np.zeros(_OBSERVATIONS)})


def _lattice_logdensity(field: Array) -> Array:
    roughness = sum((jnp.roll(field, -1, axis) - field) ** 2 for axis in range(3))
    return -jnp.sum((1 - _TAU) * field**2 + _TAU * _ALPHA * roughness + _TAU * _LAMBDA * field**4 / 2) / 2


def ginzburg_landau() -> Example:
    """The Ginzburg-Landau field on a periodic lattice of side 5 (125 dimensions).

    Section 5.3, with τ = 2, λ = 0.5 and α = 0.1. The mean is zero by symmetry.
    """
    shape = (_SIDE,) * 3
    return Example(logdensity=_lattice_logdensity, initial_position=np.ones(shape), mean=np.zeros(shape))


EXAMPLES = {
    "fifteen-modes": fifteen_modes,
    "ginzburg-landau": ginzburg_landau,
    "stochastic-volatility": stochastic_volatility,
    "two-modes": two_modes,
}
