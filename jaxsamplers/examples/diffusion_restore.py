"""The targets on which diffusion Restore and Adaptive Restore were introduced.

"Wang et al." is Wang, Pollock, Roberts and Steinsaltz (2021), and "McKimm et al." is McKimm, Wang, Pollock,
Robert and Roberts.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy import special

from jaxsamplers import distributions
from jaxsamplers.base.trees import as_float
from jaxsamplers.examples.catalogue import Example

_COVARIANCE = np.array([[1.2, 0.4], [0.4, 0.8]])
_OBSERVATIONS = np.array([1.3, -11.6, 4.4])
_GRID = 5


def _gaussian_logdensity(position: Array) -> Array:
    return -position @ as_float(np.linalg.inv(_COVARIANCE)) @ position / 2


def gaussian() -> Example:
    """A correlated Gaussian, left unnormalised (2 dimensions).

    The family of Wang et al., section 6.1.
    """
    return Example(
        logdensity=_gaussian_logdensity,
        initial_position=np.zeros(2),
        mean=np.zeros(2),
        sd=np.sqrt(np.diag(_COVARIANCE)),
        log_evidence=math.log(2 * math.pi) + math.log(np.linalg.det(_COVARIANCE)) / 2,
    )


def _cauchy_logdensity(location: Array) -> Array:
    return -jnp.log1p((as_float(_OBSERVATIONS) - location) ** 2).sum()


def cauchy_posterior() -> Example:
    """The location of three Cauchy observations: multimodal, with heavy tails (1 dimension).

    Wang et al., section 6.2. The answers are by quadrature.
    """

    def integrand(location: float) -> np.ndarray:
        return location ** np.arange(3) / np.prod(1 + (_OBSERVATIONS - location) ** 2)

    mass, first, second = scipy.integrate.quad_vec(integrand, -np.inf, np.inf, epsabs=0, epsrel=1e-11)[0]
    mean = first / mass
    return Example(
        logdensity=_cauchy_logdensity,
        initial_position=0.0,
        starts=_OBSERVATIONS.copy(),
        mean=mean,
        sd=np.sqrt(second / mass - mean**2),
        log_evidence=math.log(mass),
    )


def _multivariate_cauchy_logdensity(position: Array) -> Array:
    return -(position.size + 1) / 2 * jnp.log1p(jnp.sum(position**2))


def multivariate_cauchy() -> Example:
    """The spherical Cauchy law, which has an evidence but no mean (3 dimensions).

    Wang et al., section 6.2.1. Each coordinate is standard Cauchy, so average a bounded function of it.
    """
    return Example(
        logdensity=_multivariate_cauchy_logdensity, initial_position=np.zeros(3), log_evidence=2 * math.log(math.pi)
    )


def _beta_logdensity(logit: Array) -> Array:
    return math.log(6) + 2 * logit - 4 * jax.nn.softplus(logit)


def transformed_beta() -> Example:
    """The logit of a Beta(2, 2) variable, whose regeneration rate is bounded (1 dimension).

    McKimm et al., section 5.1. Under Brownian motion the partial rate lies between -0.5 and 2.
    """
    sd = np.sqrt((math.pi**2 - 6) / 3)
    return Example(logdensity=_beta_logdensity, initial_position=0.0, mean=np.float64(0), sd=sd, log_evidence=0.0)


def _t_logdensity(position: Array) -> Array:
    return -6 * jnp.log1p(jnp.sum(position**2) / 10)


def bivariate_t() -> Example:
    """A Student-t law with 10 degrees of freedom (2 dimensions).

    McKimm et al., section 5.5. Under Brownian motion the partial rate lies between -1.2 and 1.55.
    """
    return Example(
        logdensity=_t_logdensity,
        initial_position=np.zeros(2),
        mean=np.zeros(2),
        sd=np.full(2, math.sqrt(10 / 8)),
        log_evidence=math.log(2 * math.pi),
    )


def two_gaussians() -> Example:
    """A mixture of two overlapping Gaussians (2 dimensions).

    McKimm et al., section 5.6.
    """
    parts = [distributions.gaussian(np.full(2, 1.05 * sign), [[1, -0.1 * sign], [-0.1 * sign, 1]]) for sign in (1, -1)]
    mean = np.full(2, (0.4 - 0.6) * 1.05)
    return Example(
        logdensity=distributions.mixture(parts, [0.4, 0.6]).logdensity,
        initial_position=np.zeros(2),
        mean=mean,
        sd=np.sqrt(1 + 1.05**2 - mean**2),
        log_evidence=0.0,
    )


# Simulated once from the model. The answers are by importance sampling with 8 million draws: errors are about
# 0.0005 sd, and 0.0003 for the evidence.
_COUNTS = np.array([10, 16, 8, 22, 28, 8, 12, 10, 17, 16, 16, 15, 14, 16, 28, 12, 16, 13, 19, 16, 14, 20, 18, 16, 19])
_COX_MEAN = (
    -0.8868, -0.5871, -0.9159, -0.2093, 0.0525, -0.9959, -0.7726, -0.8447, -0.4250, -0.3603, -0.5537, -0.5720,
    -0.6123, -0.4427, 0.0156, -0.6882, -0.4888, -0.6020, -0.3387, -0.3934, -0.5706, -0.2948, -0.3639, -0.4362,
    -0.3086,
)  # fmt: skip
_COX_SD = (
    0.2660, 0.2300, 0.2564, 0.1982, 0.1817, 0.2644, 0.2392, 0.2447, 0.2115, 0.2095, 0.2269, 0.2233, 0.2262, 0.2125,
    0.1808, 0.2374, 0.2165, 0.2252, 0.2047, 0.2123, 0.2354, 0.2050, 0.2103, 0.2161, 0.2118,
)  # fmt: skip
_COX_LOG_EVIDENCE = -81.9395


def cox_process() -> Example:
    """A log-Gaussian Cox process on a 5 by 5 grid, with simulated counts (25 dimensions).

    McKimm et al., section 5.4, with the intensity n² exp(x) as printed. Their counts are not published, so these
    were simulated from the model.
    """
    cells = np.indices((_GRID, _GRID)).reshape(2, -1).T
    covariance = np.exp(-np.linalg.norm(cells[:, None] - cells, axis=2) / _GRID)
    prior = distributions.gaussian(np.zeros(_GRID**2), covariance)
    constant = float(np.sum(_COUNTS * math.log(_GRID**2) - special.gammaln(_COUNTS + 1)))

    def logdensity(field: Array) -> Array:
        return jnp.sum(as_float(_COUNTS) * field - _GRID**2 * jnp.exp(field)) + constant + prior.logdensity(field)

    return Example(
        logdensity=logdensity,
        initial_position=np.zeros(_GRID**2),
        mean=np.array(_COX_MEAN),
        sd=np.array(_COX_SD),
        log_evidence=_COX_LOG_EVIDENCE,
    )


EXAMPLES = {
    "bivariate-t": bivariate_t,
    "cauchy-posterior": cauchy_posterior,
    "cox-process": cox_process,
    "gaussian": gaussian,
    "multivariate-cauchy": multivariate_cauchy,
    "transformed-beta": transformed_beta,
    "two-gaussians": two_gaussians,
}
