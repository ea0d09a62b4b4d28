"""Section 7.4 of Lee, Doucet and Łatuszyński (2014): tours of particle marginal Metropolis-Hastings.

The data are those of the `linear-gaussian` example. The exact answers are sums of Kalman likelihoods over a grid.

The paper's prior is printed with its centre at 0, where θ* is 9.8 standard deviations away, and its chain would then
never leave the atom. The run centres the prior at θ*, and the table gives the atom's exact mass under both.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import jaxsamplers as js
from benchmarks.harness import Table
from jaxsamplers.examples import state_space

CENTRE = np.array([0.9, 1.0, 1.0, 1.0])  # θ*: the persistence, the shocks' variance, the gain, the noise's variance
PRIOR_SD, STEP = 0.2, 0.1


def model(theta, observations):
    return js.FeynmanKac(
        initial=lambda key: jax.random.normal(key),
        transition=lambda key, t, x: theta[0] * x + jnp.sqrt(theta[1]) * jax.random.normal(key),
        log_potential=lambda t, x: norm.logpdf(observations[t], theta[2] * x, jnp.sqrt(theta[3])),
        horizon=len(observations),
    )


def log_prior(theta, centre=CENTRE):
    return jnp.where((theta[1] > 0) & (theta[3] > 0), norm.logpdf(theta, centre, PRIOR_SD).sum(), -jnp.inf)


def kalman(theta, observations):
    """The log-likelihood."""

    def update(carry, observation):
        mean, variance, total = carry
        surprise, spread = observation - theta[2] * mean, theta[2] ** 2 * variance + theta[3]
        mean, variance = mean + theta[2] * variance / spread * surprise, variance * theta[3] / spread
        total -= (surprise**2 / spread + jnp.log(2 * math.pi * spread)) / 2
        return (theta[0] * mean, theta[0] ** 2 * variance + theta[1], total), None

    return jax.lax.scan(update, (0.0, 1.0, 0.0), observations)[0][2]


def exact(observations, nodes):
    """The posterior mean, and the log-evidence under each centre of the prior, by the midpoint rule on (0, 2)⁴."""
    counts = (2 * nodes, nodes, nodes, nodes)  # the persistence has the narrowest posterior
    axes = [(np.arange(count) + 0.5) * 2 / count for count in counts]
    grid, log_cell = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 4), math.log(2**4 / math.prod(counts))
    likelihood = jax.lax.map(lambda theta: kalman(theta, observations), grid, batch_size=nodes**2)
    ours, printed = (likelihood + jax.vmap(log_prior, (0, None))(grid, at) + log_cell for at in (CENTRE, 0 * CENTRE))
    # About 0, a negative gain has as much mass again.
    return np.asarray(jax.nn.softmax(ours) @ grid), float(logsumexp(ours)), float(logsumexp(printed)) + math.log(2)


def run(quick):
    horizon, size, tours, nodes = (10, 32, 4000, 12) if quick else (100, 2048, 10_000, 28)
    observations = state_space.linear_gaussian(horizon).observations
    mean, log_evidence, printed_evidence = exact(observations, nodes)
    pilot_key, key = jax.random.split(jax.random.key(0))
    pilot = js.smc.particle_filter(pilot_key, model(CENTRE, jnp.asarray(observations)), num_particles=16 * size)
    log_mass = float(pilot.log_evidence)  # a_w: the prior's halves for the atom and for θ cancel
    kernel = js.perfect.particle_marginal(
        log_prior,
        model,
        js.kernels.rwm(STEP),
        js.distributions.gaussian(CENTRE, STEP**2),
        num_particles=size,
        log_constant=log_mass,
        args=(observations,),
    )
    result = js.run(key, js.perfect.tours(kernel), num_replicates=tours, num_draws=0, lanes=1, progress=False)
    length, share = result.diagnostics["mean_tour_length"], result.diagnostics["atom_probability"]
    # The evidence's error is the relative error of the mean number of states besides the atom.
    error = result.log_evidence_stderr * (length - 1)
    odds = math.exp(log_evidence - log_mass)
    rows = [
        ("tours", 71_713, tours, None, None),
        ("share of time at the atom", 0.72, share, error * share**2, 1 / (1 + odds)),
        ("mean tour length", 1.4, length, error, 1 + odds),
        ("variance of the lengths", 7.7, tours * error**2, None, None),
        ("longest tour", 150, result.diagnostics["longest_replicate"], None, None),
        ("log(evidence / a_w)", None, result.log_evidence - log_mass, result.log_evidence_stderr, math.log(odds)),
        *((f"mean of θ{i + 1}", None, float(result.mean[i]), float(result.stderr[i]), mean[i]) for i in range(4)),
        ("odds against the atom, with the prior centred at 0", None, None, None, math.exp(printed_evidence - log_mass)),
    ]
    rows = [dict(zip(("quantity", "the paper", "ours", "stderr", "exact"), row, strict=True)) for row in rows]
    return [Table(f"Tours of particle marginal Metropolis-Hastings: horizon {horizon}, {size:,} particles", rows)]
