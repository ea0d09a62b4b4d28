"""Centred normal hierarchies. Given the scale everything is Gaussian, so quadrature is exact."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import cauchy, norm
from scipy import special, stats

import jaxsamplers as js

# The coaching effects of Rubin (1981), and their standard errors.
SCHOOLS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]])
_WIDTH = 5.0  # of the priors on the centre and the scale


@dataclasses.dataclass
class Hierarchy:
    arguments: dict  # for `estimate`
    mean: dict
    log_evidence: float


def exact(readings, errors):
    """The posterior means and the log evidence."""
    log_scale, step = np.linspace(-20, 8, 2801, retstep=True)
    scale = np.exp(log_scale)
    precisions = 1 / (errors**2 + scale[:, None] ** 2)
    total = precisions.sum(axis=1) + _WIDTH**-2
    centre = precisions @ readings / total
    fit = np.log(precisions / (2 * np.pi)).sum(axis=1) - np.log(total * _WIDTH**2) - precisions @ readings**2
    log_terms = (fit + total * centre**2) / 2 + stats.halfcauchy.logpdf(scale, scale=_WIDTH) + log_scale
    weights, effects = special.softmax(log_terms), readings + errors**2 * precisions * (centre[:, None] - readings)
    mean = {"centre": weights @ centre, "scale": weights @ scale, "effect": weights @ effects}
    return mean, special.logsumexp(log_terms) + np.log(step)


def hierarchy(readings, errors):
    def model():
        centre = numpyro.sample("centre", dist.Normal(0, _WIDTH))
        scale = numpyro.sample("scale", dist.HalfCauchy(_WIDTH))
        effect = numpyro.sample("effect", dist.Normal(centre, scale).expand([len(readings)]))
        numpyro.sample("readings", dist.Normal(effect, errors), obs=readings)

    return Hierarchy(js.from_numpyro(model), *exact(readings, errors))


def schools():
    return hierarchy(*SCHOOLS)


def bare_schools():
    """As a log-density of one vector, which gives no hint of which coordinates are the hyperparameters."""

    def logdensity(x):
        scale, centre, effect = jnp.exp(x[0]), x[1], x[2:]
        prior = x[0] + np.log(2) + cauchy.logpdf(scale, 0, _WIDTH) + norm.logpdf(centre, 0, _WIDTH)
        return prior + jnp.sum(norm.logpdf(effect, centre, scale) + norm.logpdf(SCHOOLS[0], effect, SCHOOLS[1]))

    def parameters(x):
        return {"centre": x[1], "scale": jnp.exp(x[0]), "effect": x[2:]}

    return Hierarchy({"logdensity": logdensity, "initial_position": np.zeros(10), "fn": parameters}, *exact(*SCHOOLS))


def bare_neck(groups=24):
    """A bare log-density whose log scale has a narrow peak, and a shoulder with a few hundredths of the mass."""
    readings = 1.5 * stats.norm.ppf((np.arange(groups) + 0.5) / groups)

    def logdensity(at):
        effects = norm.logpdf(at["effect"], 0, jnp.exp(at["log_scale"])) + norm.logpdf(readings, at["effect"])
        return norm.logpdf(at["log_scale"], 0, 3) + effects.sum()

    grid, step = np.linspace(-20, 8, 2801, retstep=True)
    logs = stats.norm.logpdf(grid, 0, 3) + stats.norm.logpdf(readings[:, None], 0, np.hypot(1, np.exp(grid))).sum(
        axis=0
    )
    start = {"log_scale": 0.0, "effect": np.zeros(groups)}
    arguments = {"logdensity": logdensity, "initial_position": start, "fn": lambda at: at["log_scale"]}
    return Hierarchy(arguments, special.softmax(logs) @ grid, special.logsumexp(logs) + np.log(step))


def simulated(dimension=200):
    """Some groups are well measured and some hardly at all, so neither the centred nor the non-centred form suits."""
    rng = np.random.default_rng(0)
    errors = np.geomspace(0.3, 10, dimension - 2)
    return hierarchy(1 + np.hypot(errors, 0.5) * rng.normal(size=len(errors)), errors)
