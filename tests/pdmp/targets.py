"""One skewed target, and processes and starts of one shape, so that tests share compiled code."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsamplers as js

EXACT = stats.loggamma([3, 5])
SCALE = np.array([[0.6, 0.0], [0.1, 0.5]])
#: The processes that can be coupled. They are built on demand, in the precision then in force.
PROCESSES = {
    "bps": lambda: js.pdmp.bouncy_particle(1.4, scale=SCALE),
    "boomerang": lambda: js.pdmp.boomerang(3.0, scale=3 * SCALE, centre=np.array([1.0, 1.5])),
    "coordinate": lambda: js.pdmp.on_off_coordinate(1.0, scale=SCALE, off_rate=0.5),
}


def log_gamma(x):
    return jnp.sum(jnp.array([3.0, 5.0]) * x - jnp.exp(x))


def start(distance=0.0):
    """A law this many standard deviations below the target."""
    return js.distributions.gaussian(EXACT.mean() - distance * EXACT.std(), EXACT.var() / 4)
