"""Real posteriors, as (logdensity, initial vector), and synthetic ones of any size."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamplers as js
from jaxsamplers.base.trees import Layout, as_float
from jaxsamplers.examples.regression import logistic_logdensity


def pumps():
    example = js.examples.get("pumps")
    layout = Layout.of(example.initial_position)
    return lambda x: example.logdensity(layout.unflatten(x)), np.zeros(layout.size)


def breast_cancer():
    return js.examples.get("breast-cancer").logdensity, np.zeros(10)


def eight_schools():
    """Non-centred, on the coaching effects and standard errors of Rubin (1981)."""
    effects, errors = as_float([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def logdensity(x):
        z, mean, log_spread = x[:8], x[8], x[9]
        prior = -z @ z / 2 - mean**2 / 50 + log_spread - jax.nn.softplus(2 * (log_spread - np.log(5)))
        return prior - jnp.sum(((effects - mean - jnp.exp(log_spread) * z) / errors) ** 2) / 2

    return logdensity, np.zeros(10)


def autoregression():
    """An AR(5) model with unknown noise, on 200 values simulated from a fixed seed."""
    series, noise = np.zeros(205), np.random.default_rng(0).normal(0, 0.15, 205)
    for time in range(5, 205):
        series[time] = series[time - 5 : time] @ [-0.3, 0.0, 0.1, 0.4, 0.7] + noise[time]
    design = as_float(np.column_stack([np.ones(200), *(series[5 - lag : 205 - lag] for lag in range(1, 6))]))

    def logdensity(x):
        residuals = (as_float(series[5:]) - design @ x[:6]) * jnp.exp(-x[6])
        return -residuals @ residuals / 2 - 199 * x[6] - x[:6] @ x[:6] / 200 - jax.nn.softplus(2 * x[6] - 1.8)

    return logdensity, np.zeros(7)


def logistic(dimension, rows):
    """Logistic regression on data simulated from a fixed seed."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, dimension)) / np.sqrt(dimension)
    labels = np.where(rng.logistic(size=rows) < design @ rng.normal(size=dimension), 1, -1)
    signed = as_float(design * labels[:, None])
    return lambda x: logistic_logdensity(x, signed), np.zeros(dimension)


def counts(dimension):
    """Simulated Poisson counts in groups, whose log rates share a mean and a spread."""
    rng = np.random.default_rng(0)
    observed = as_float(rng.poisson(10 * np.exp(0.7 * rng.standard_normal(dimension - 2))))

    def logdensity(x):
        mean, log_sd, rates = x[0], x[1], x[2:]
        prior = -jnp.sum((rates - mean) ** 2) * jnp.exp(-2 * log_sd) / 2 - len(rates) * log_sd
        return jnp.sum(observed * rates - 10 * jnp.exp(rates)) + prior - (mean**2 + log_sd**2) / 2

    return logdensity, np.zeros(dimension)


REAL = {"pumps": pumps, "breast cancer": breast_cancer, "eight schools": eight_schools, "AR(5)": autoregression}
