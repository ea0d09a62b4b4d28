"""One NumPyro model of each kind that people bring beside small regressions and hierarchies, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import signal, spatial, special


def _autoregression(rng, length, persistence, scale):
    return signal.lfilter([scale], [1, -persistence], rng.normal(size=length))


def time_series(length=200):
    """A latent autoregression, written in its states with `scan`."""
    rng = np.random.default_rng(0)
    observed = _autoregression(rng, length, 0.9, 0.5) + 0.5 * rng.normal(size=length)

    def model():
        persistence = sample("persistence", dist.Uniform(-1, 1))
        drift, noise = sample("drift", dist.HalfNormal(1)), sample("noise", dist.HalfNormal(1))

        def day(state, reading):
            state = sample("state", dist.Normal(persistence * state, drift))
            sample("reading", dist.Normal(state, noise), obs=reading)
            return state, None

        scan(day, jnp.zeros(()), jnp.asarray(observed))

    return model


def volatility(days=2500):
    """Stochastic volatility, with a random walk for the log scale of each day's return."""
    rng = np.random.default_rng(0)
    returns = np.exp(_autoregression(rng, days, 0.99, 0.08) - 4.5) * rng.standard_t(10, days)

    def model():
        step, freedom = sample("step", dist.Exponential(20)), sample("freedom", dist.Exponential(0.1))
        level, path = sample("level", dist.Normal(-4, 2)), sample("path", dist.GaussianRandomWalk(step, days))
        sample("returns", dist.StudentT(freedom, 0, jnp.exp(level + path)), obs=returns)

    return model


def gaussian_process(count=40):
    """Counts whose log rate is a Gaussian process with an unknown amplitude and length scale."""
    rng = np.random.default_rng(0)
    places = np.sort(rng.uniform(0, 10, count))
    counts, gaps = rng.poisson(np.exp(1.5 + np.sin(places))), abs(places[:, None] - places)

    def model():
        amplitude, length = sample("amplitude", dist.HalfNormal(2)), sample("length", dist.InverseGamma(5, 8))
        reach = np.sqrt(3) * gaps / length
        covariance = amplitude**2 * ((1 + reach) * jnp.exp(-reach) + 1e-3 * np.eye(count))
        field = sample(
            "field", dist.MultivariateNormal(jnp.full(count, sample("level", dist.Normal(0, 2))), covariance)
        )
        sample("counts", dist.Poisson(jnp.exp(field)), obs=counts)

    return model


def horseshoe(rows=100, columns=30):
    """A sparse regression, written centred."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, columns))
    response = design[:, :3] @ [2.0, -1.0, 0.5] + rng.normal(size=rows)

    def model():
        overall, local = sample("overall", dist.HalfCauchy(0.1)), sample("local", dist.HalfCauchy(1).expand([columns]))
        weights = sample("weights", dist.Normal(0, overall * local))
        sample("response", dist.Normal(design @ weights, sample("noise", dist.HalfNormal(2))), obs=response)

    return model


def correlated_slopes(groups=30, each=8):
    """An intercept and a slope for each group, under an LKJ prior."""
    rng = np.random.default_rng(0)
    truth, x = rng.multivariate_normal([1, -0.5], [[1, 0.3], [0.3, 0.25]], groups), rng.normal(size=(groups, each))
    response = truth[:, :1] + truth[:, 1:] * x + rng.normal(size=x.shape)

    def model():
        mean, scales = sample("mean", dist.Normal(0, 5).expand([2])), sample("scales", dist.HalfNormal(2).expand([2]))
        root = scales[:, None] * sample("correlation", dist.LKJCholesky(2, 2.0))
        lines = sample("lines", dist.MultivariateNormal(mean, scale_tril=root).expand([groups]))
        noise = sample("noise", dist.HalfNormal(2))
        sample("response", dist.Normal(lines[:, :1] + lines[:, 1:] * x, noise), obs=response)

    return model


def hidden_markov(length=200):
    """Two regimes, summed out by the forward algorithm."""
    rng = np.random.default_rng(0)
    observed = 2.5 * (np.cumsum(rng.random(length) < 0.1) % 2) + rng.normal(size=length)

    def model():
        moves = sample("moves", dist.Dirichlet(jnp.ones((2, 2))))
        means = sample(
            "means",
            dist.TransformedDistribution(dist.Normal(0, 2).expand([2]).to_event(1), dist.transforms.OrderedTransform()),
        )
        fits = dist.Normal(means, sample("noise", dist.HalfNormal(2))).log_prob(observed[:, None])

        def forward(belief, fit):
            return jax.nn.logsumexp(belief[:, None] + jnp.log(moves), axis=0) + fit, None

        numpyro.factor("readings", jax.nn.logsumexp(jax.lax.scan(forward, jnp.log(jnp.full(2, 0.5)), fits)[0]))

    return model


def spatial_counts(sites=100):
    """Counts at places in a square. The log rate is a centred Matérn 5/2 process, with its kernel unknown."""
    rng = np.random.default_rng(0)
    distances = spatial.distance.squareform(spatial.distance.pdist(rng.uniform(0, 10, (sites, 2))))

    def covariance(amplitude, length):
        reach = np.sqrt(5) * distances / length
        return amplitude**2 * ((1 + reach + reach**2 / 3) * jnp.exp(-reach) + 1e-3 * np.eye(sites))

    exposures = rng.uniform(0.5, 2, sites)
    counts = rng.poisson(exposures * np.exp(1 + np.linalg.cholesky(covariance(0.8, 2.5)) @ rng.normal(size=sites)))

    def model():
        amplitude, length = sample("amplitude", dist.HalfNormal(1)), sample("length", dist.InverseGamma(5, 10))
        field = sample("field", dist.MultivariateNormal(jnp.zeros(sites), covariance(amplitude, length)))
        sample("counts", dist.Poisson(exposures * jnp.exp(sample("level", dist.Normal(0, 2)) + field)), obs=counts)

    return model


def _latent_path(length):
    """An autoregression with an unknown persistence and drift, built from its shocks by `scan`."""
    persistence, drift = sample("persistence", dist.Beta(10, 1.5)), sample("drift", dist.HalfNormal(0.5))

    def step(state, shock):
        state = persistence * state + drift * shock
        return state, state

    return jax.lax.scan(step, jnp.zeros(()), sample("shocks", dist.Normal().expand([length])))[1]


def binary_series(length=1000):
    """Binary readings, whose log odds are a latent autoregression."""
    rng = np.random.default_rng(0)
    readings = rng.binomial(1, special.expit(_autoregression(rng, length, 0.95, 0.4) - 0.5))

    def model():
        level = sample("level", dist.Normal(0, 2))
        sample("readings", dist.Bernoulli(logits=level + _latent_path(length)), obs=readings)

    return model


def heavy_tailed_series(length=1000):
    """A latent autoregression, read with Student-t noise of an unknown scale and degrees of freedom."""
    rng = np.random.default_rng(0)
    readings = _autoregression(rng, length, 0.95, 0.25) + 0.8 * rng.standard_t(4, length)

    def model():
        freedom, noise = sample("freedom", dist.Gamma(2, 0.1)), sample("noise", dist.HalfNormal(2))
        sample("readings", dist.StudentT(freedom, _latent_path(length), noise), obs=readings)

    return model


def tall_regression(rows=300_000):
    """An intercept and three correlated predictors, with a known noise."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.multivariate_normal(np.zeros(3), (1 + np.eye(3)) / 2, rows)])
    response = design @ [0.5, -1.5, 0.8, 2.0] + rng.normal(size=rows)

    def model():
        sample("response", dist.Normal(design @ sample("weights", dist.Normal(0, 5).expand([4]))), obs=response)

    return model


MODELS = {
    make.__name__: make
    for make in (
        time_series,
        volatility,
        gaussian_process,
        horseshoe,
        correlated_slopes,
        hidden_markov,
        spatial_counts,
        binary_series,
        heavy_tailed_series,
        tall_regression,
    )
}
