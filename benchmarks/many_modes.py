"""NumPyro models whose mass no one chain finds, with exact means and evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import special, stats

import jaxsamplers as js
from benchmarks.hierarchies import Hierarchy


def _problem(prior, log_likelihood, mean, log_evidence):
    def model():
        numpyro.factor("data", log_likelihood(numpyro.sample("x", prior.expand([len(mean)]).to_event(1))))

    return Hierarchy(js.from_numpyro(model), {"x": mean}, log_evidence)


def _mixture(centres, widths, spread):
    """A likelihood of round Gaussians, under a Gaussian prior."""
    widths = np.asarray(widths)[:, None]
    log_masses = stats.norm.logpdf(centres, 0, np.hypot(widths, spread)).sum(axis=1)
    mean = special.softmax(log_masses) @ (centres * spread**2 / (spread**2 + widths**2))

    def log_likelihood(x):
        return jax.nn.logsumexp(norm.logpdf(x, centres, widths).sum(axis=1))

    return _problem(dist.Normal(0.0, spread), log_likelihood, mean, special.logsumexp(log_masses))


def islands(size=8):
    """Six modes of different widths, which no symmetry relates."""
    directions = np.random.default_rng(0).normal(size=(6, size))
    return _mixture(6 * directions / np.linalg.norm(directions, axis=1, keepdims=True), np.linspace(0.3, 0.5, 6), 3.0)


def needle(size=6):
    """Half of the mass is in a peak off the centre of the other half, and twenty times as narrow."""
    return _mixture(np.outer([0.0, 0.1], np.ones(size)), [1.0, 0.05], 4.0)


def rings(width=0.05):
    """Two thin circles of different radii. The prior's box holds them whole."""
    centres, radii = np.array([[-3.0, 1.0], [3.0, -2.0]]), np.array([1.0, 2.0])

    def log_likelihood(x):
        return jax.nn.logsumexp(norm.logpdf(jnp.sqrt(jnp.sum((x - centres) ** 2, axis=1) + 1e-12), radii, width))

    log_evidence = np.log(2 * np.pi * radii.sum() / 16**2)
    return _problem(dist.Uniform(-8.0, 8.0), log_likelihood, radii @ centres / radii.sum(), log_evidence)


KINDS = {kind.__name__: kind for kind in (islands, needle, rings)}
