"""Many rows, latent series and latent fields in NumPyro, read through counts, binary outcomes and heavy tails."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import special

#: The law of a reading, given a linear predictor.
READINGS = {
    "counts": lambda eta: dist.Poisson(jnp.exp(1 + eta)),
    "binary": lambda eta: dist.Bernoulli(logits=2 * eta),
    "heavy tails": lambda eta: dist.StudentT(4, eta, 0.5),
}


def _read(rng, readings, eta):
    """Draws of those laws."""
    if readings == "counts":
        return rng.poisson(np.exp(1 + eta))
    if readings == "binary":
        return rng.binomial(1, special.expit(2 * eta))
    return eta + 0.5 * rng.standard_t(4, eta.shape)


def rows(readings, count=100_000):
    """A regression on five correlated predictors."""
    rng = np.random.default_rng(0)
    design = 0.3 * (rng.normal(size=(count, 5)) + rng.normal(size=(count, 1)))
    observed = _read(rng, readings, design @ [0.5, -0.5, 0.3, 0.0, 0.2])

    def model():
        sample("y", READINGS[readings](design @ sample("beta", dist.Normal().expand([5]))), obs=observed)

    return model


def _path(persistence, shocks):
    return jax.lax.scan(lambda last, new: (persistence * last + new,) * 2, 0.0, shocks)[1]


def series(readings, days=1000):
    """An autoregression of unknown persistence, built from its shocks."""
    rng = np.random.default_rng(0)
    observed = _read(rng, readings, np.asarray(_path(0.9, 0.25 * rng.normal(size=days))))

    def model():
        persistence, step = sample("persistence", dist.Beta(10, 2)), sample("step", dist.HalfNormal(0.5))
        path = _path(persistence, step * sample("shocks", dist.Normal().expand([days])))
        sample("y", READINGS[readings](sample("level", dist.Normal()) + path), obs=observed)

    return model


def field(readings, sites=60):
    """A non-centred Gaussian process on a square, with a Matérn kernel of unknown height and length."""
    rng = np.random.default_rng(0)
    places = rng.uniform(size=(sites, 2))
    gaps = 3**0.5 * np.linalg.norm(places[:, None] - places, axis=-1)

    def root(height, length):
        return height * jnp.linalg.cholesky((1 + gaps / length) * jnp.exp(-gaps / length) + 1e-4 * np.eye(sites))

    observed = _read(rng, readings, np.asarray(root(0.8, 0.3) @ rng.normal(size=sites)))

    def model():
        height, length = sample("height", dist.LogNormal(-0.5, 0.7)), sample("length", dist.LogNormal(-1, 0.7))
        values = root(height, length) @ sample("z", dist.Normal().expand([sites]))
        sample("y", READINGS[readings](values), obs=observed)

    return model


def volatility(days=1500):
    """Non-centred stochastic volatility."""
    rng = np.random.default_rng(0)
    returns = rng.normal(0, np.exp(np.asarray(_path(0.97, 0.2 * rng.normal(size=days))) / 2 - 0.5))

    def model():
        persistence, step = sample("persistence", dist.Beta(20, 1.5)), sample("step", dist.HalfNormal(0.5))
        path = _path(persistence, step * sample("shocks", dist.Normal().expand([days])))
        sample("y", dist.Normal(0, jnp.exp((sample("level", dist.Normal(0, 3)) + path) / 2)), obs=returns)

    return model


def bases(count=150, size=20):
    """Two processes in a basis of sines (Riutort-Mayol et al. 2023), for a mean and for a log scale."""
    rng = np.random.default_rng(0)
    x, frequencies = np.sort(rng.uniform(-1, 1, count)), np.arange(1, size + 1) * np.pi / 3
    basis = np.sin((x[:, None] + 1.5) * frequencies) / 1.5**0.5
    observed = rng.normal(np.sin(4 * x), 0.3 * np.exp(np.cos(3 * x) / 2))

    def process(name):
        height, length = sample(f"{name}_height", dist.HalfNormal()), sample(f"{name}_length", dist.InverseGamma(5, 2))
        spectrum = height * (2 * np.pi) ** 0.25 * jnp.sqrt(length) * jnp.exp(-((length * frequencies) ** 2) / 4)
        return basis @ (spectrum * sample(f"{name}_z", dist.Normal().expand([size])))

    def model():
        sample("y", dist.Normal(process("mean"), jnp.exp(process("scale") - 1)), obs=observed)

    return model


#: By name, a function that builds the model and its arguments.
MODELS = {
    **{f"{kind.__name__}, {readings}": (kind, readings) for kind in (rows, series, field) for readings in READINGS},
    "volatility": (volatility,),
    "bases": (bases,),
}


def build(name):
    builder, *arguments = MODELS[name]
    return builder(*arguments)
