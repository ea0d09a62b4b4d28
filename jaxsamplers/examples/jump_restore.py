"""The pump-failure posterior, and a mixture with three unlike modes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsamplers import distributions
from jaxsamplers.base.trees import as_float
from jaxsamplers.examples.catalogue import Example

# Failures of ten pump systems, and their operating times in thousands of hours, from Gaver and
# O'Muircheartaigh (1987), "Robust empirical Bayes analyses of event rates", Technometrics 29(1).
_FAILURES = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22], float)
_TIMES = np.array([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.048, 1.048, 2.096, 10.48])
_RATE_SHAPE, _PRIOR_SHAPE, _PRIOR_SCALE = 1.802, 2.01, 1.01
_CONSTANT = float(
    np.sum(_FAILURES * np.log(_TIMES) - special.gammaln(_FAILURES + 1) - math.lgamma(_RATE_SHAPE))
    + _PRIOR_SHAPE * math.log(_PRIOR_SCALE)
    - math.lgamma(_PRIOR_SHAPE)
)


def _pumps_logdensity(position: dict[str, Array]) -> Array:
    log_rate, log_scale = position["log_rate"], position["log_scale"]
    precision = jnp.exp(-log_scale)
    rates = as_float(_FAILURES + _RATE_SHAPE) * log_rate - jnp.exp(log_rate) * (as_float(_TIMES) + precision)
    return rates.sum() - (10 * _RATE_SHAPE + _PRIOR_SHAPE) * log_scale - _PRIOR_SCALE * precision + _CONSTANT


def pumps() -> Example:
    """Hierarchical failure rates of ten pumps (11 dimensions).

    McKimm, Wang, Pollock, Robert and Roberts, section 5.3. Failures are Poisson, rates are gamma with a common
    scale, and the scale is inverse gamma. Given the scale each rate is gamma, so one quadrature gives the answers.
    """
    log_scale, spacing = np.linspace(-8, 14, 4001, retstep=True)
    shape, log_exposure = _FAILURES + _RATE_SHAPE, np.log(_TIMES + np.exp(-log_scale)[:, None])
    log_marginal = (special.gammaln(shape) - shape * log_exposure).sum(axis=1) + _CONSTANT
    log_marginal -= (10 * _RATE_SHAPE + _PRIOR_SHAPE) * log_scale + _PRIOR_SCALE * np.exp(-log_scale)
    weights = special.softmax(log_marginal)
    given_scale = np.column_stack([special.digamma(shape) - log_exposure, log_scale])
    mean = weights @ given_scale
    sd = np.sqrt(weights @ (given_scale - mean) ** 2 + np.append(special.polygamma(1, shape), 0))
    return Example(
        logdensity=_pumps_logdensity,
        initial_position={"log_rate": np.zeros(10), "log_scale": 0.0},
        mean={"log_rate": mean[:10], "log_scale": mean[10]},
        sd={"log_rate": sd[:10], "log_scale": sd[10]},
        log_evidence=float(special.logsumexp(log_marginal) + np.log(spacing)),
    )


def three_modes() -> Example:
    """Three Gaussian modes of unlike weight and width (1 dimension).

    Wang, Pollock, Roberts and Steinsaltz (2021), section 6.3.
    """
    weights, centres, widths = np.array([[0.1, 0.3, 0.6], [-22.0, -1.0, 15.0], [3.0, 0.2, 1.0]])
    law = distributions.mixture(list(map(distributions.gaussian, centres, widths**2)), weights)
    mean = weights @ centres
    sd = np.sqrt(weights @ (widths**2 + (centres - mean) ** 2))
    return Example(logdensity=law.logdensity, initial_position=0.0, mean=mean, sd=sd, log_evidence=0.0)


EXAMPLES = {"pumps": pumps, "three-modes": three_modes}
