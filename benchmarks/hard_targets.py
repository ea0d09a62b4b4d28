"""Targets of several kinds with exact answers, in any dimension."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxsamplers.examples import Example

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def _example(logdensity, mean, sd, log_evidence):
    start = np.full(len(mean), 0.1)
    return Example(logdensity=logdensity, initial_position=start, mean=mean, sd=sd, log_evidence=log_evidence)


def gaussian(dimension=4):
    """An AR(1) chain with correlation 0.7, and scales from 0.3 to 3."""
    sd, mean = np.geomspace(0.3, 3, dimension), np.linspace(-1, 2, dimension)

    def logdensity(x):
        z = (x - mean) / sd
        return -(z[0] ** 2 + jnp.sum((z[1:] - 0.7 * z[:-1]) ** 2) / 0.51) / 2

    log_evidence = dimension * LOG_ROOT_2PI + np.log(sd).sum() + (dimension - 1) * math.log(0.51) / 2
    return _example(logdensity, mean, sd, log_evidence)


def skewed(dimension=4):
    """Logs of gamma variables with shapes from 2 to 5, reflected so that the skew is along no axis."""
    shape = np.linspace(2, 5, dimension)
    normal = np.cos(np.arange(dimension))
    normal /= np.linalg.norm(normal)
    mirror = np.eye(dimension) - 2 * np.outer(normal, normal)

    def logdensity(x):
        y = x - 2 * normal * jnp.sum(normal * x)
        return jnp.sum(shape * y - jnp.exp(y))

    sd = np.sqrt(mirror**2 @ special.polygamma(1, shape))
    return _example(logdensity, mirror @ special.digamma(shape), sd, special.gammaln(shape).sum())


def heavy_tailed(dimension=4):
    """Independent Student-t coordinates with 4 degrees of freedom."""

    def logdensity(x):
        return -2.5 * jnp.sum(jnp.log1p((x - 1) ** 2 / 4))

    return _example(logdensity, np.ones(dimension), np.full(dimension, math.sqrt(2)), dimension * math.log(8 / 3))


def curved(dimension=2):
    """A banana, x1 ~ N(x0², 0.5²), beside standard normal coordinates."""

    def logdensity(x):
        return -(x[0] ** 2 + 4 * (x[1] - x[0] ** 2) ** 2 + jnp.sum(x[2:] ** 2)) / 2

    mean, sd = np.zeros(dimension), np.ones(dimension)
    mean[1], sd[1] = 1, 1.5
    return _example(logdensity, mean, sd, dimension * LOG_ROOT_2PI - math.log(2))


def multimodal(dimension=2):
    """Two separated Gaussians, of weights 0.3 and 0.7 and widths 0.6 and 1."""

    def logdensity(x):
        narrow = math.log(0.3) - jnp.sum((x + 4) ** 2) / 0.72 - dimension * math.log(0.6)
        return jnp.logaddexp(narrow, math.log(0.7) - jnp.sum((x - 4) ** 2) / 2)

    sd = math.sqrt(0.3 * 0.36 + 0.7 + 0.21 * 64)
    return _example(logdensity, np.full(dimension, 1.6), np.full(dimension, sd), dimension * LOG_ROOT_2PI)


def funnel(dimension=10):
    """Neal's funnel: v ~ N(0, 3²), and the rest N(0, exp v)."""

    def logdensity(x):
        return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - (dimension - 1) * x[0] / 2

    sd = np.append(3, np.full(dimension - 1, math.exp(2.25)))
    return _example(logdensity, np.zeros(dimension), sd, dimension * LOG_ROOT_2PI + math.log(3))


KINDS = {kind.__name__: kind for kind in (gaussian, skewed, heavy_tailed, curved, multimodal, funnel)}
