"""NumPyro models with many simulated data sets, and their exact answers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from scipy import special, stats


class Batch(NamedTuple):
    model: Callable
    data: dict
    exact: Callable  # one data set -> the means, flattened in the order of the sites' names, and the log evidence

    def one(self, index):
        return {name: rows[index] for name, rows in self.data.items()}

    def answers(self, count):
        return tuple(map(np.array, zip(*(self.exact(**self.one(index)) for index in range(count)), strict=True)))


def _quadrature(logs, values, cell):
    return special.softmax(logs, axis=None).ravel() @ values, special.logsumexp(logs) + np.log(cell)


def overdispersed(rng, count):
    """Fifteen negative binomial counts."""

    def model(y):
        mean, size = (jnp.exp(sample(name, dist.Normal(1, 1))) for name in ("log_mean", "log_size"))
        sample("y", dist.NegativeBinomial2(mean, size), obs=y)

    def exact(y):
        axis = np.linspace(-5, 7, 241)
        grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
        mean, size = np.exp(grid.T)
        logs = stats.norm.logpdf(grid, 1).sum(1)
        for value, times in zip(*np.unique(y, return_counts=True), strict=True):
            logs += times * stats.nbinom.logpmf(value, size, size / (size + mean))
        return _quadrature(logs, grid, 0.05**2)

    mean, size = np.exp(rng.normal(1, 1, (2, count, 1)))
    return Batch(model, {"y": rng.negative_binomial(size, size / (size + mean), (count, 15))}, exact)


def _meta_analysis(effect, error, standardised=False):
    """Given the spread, all else is Gaussian."""
    spread = np.exp(np.arange(-12, 4, 0.02))
    variance = spread[:, None] ** 2 + error**2
    precision = 1 / 4 + np.sum(1 / variance, 1)
    mean = np.sum(effect / variance, 1) / precision
    logs = stats.norm.logpdf(effect, 0, variance**0.5).sum(1) + (precision * mean**2 - np.log(4 * precision)) / 2
    z = spread[:, None] / variance * (effect - mean[:, None])
    columns = [mean, spread, mean[:, None] + spread[:, None] * z, *[z] * standardised]
    return _quadrature(logs - spread + np.log(spread), np.column_stack(columns), 0.02)


def trials(rng, count):
    """A meta-analysis of twelve trials, centred."""

    def model(effect, error):
        mean, spread = sample("mean", dist.Normal(0, 2)), sample("spread", dist.Exponential(1))
        sample("seen", dist.Normal(sample("trial", dist.Normal(mean, spread).expand([12])), error), obs=effect)

    error = rng.uniform(0.2, 1.5, (count, 12))
    truth = rng.normal(rng.normal(0, 2, (count, 1)), rng.exponential(size=(count, 1)), (count, 12))
    return Batch(model, {"effect": rng.normal(truth, error), "error": error}, _meta_analysis)


def non_centred(rng, count):
    """The same trials, as standard normals times their spread."""
    batch = trials(rng, count)

    def model(effect, error):
        mean, spread = sample("mean", dist.Normal(0, 2)), sample("spread", dist.Exponential(1))
        trial = deterministic("trial", mean + spread * sample("z", dist.Normal().expand([12])))
        sample("seen", dist.Normal(trial, error), obs=effect)

    def exact(effect, error):
        return _meta_analysis(effect, error, standardised=True)

    return batch._replace(model=model, exact=exact)


def regression(rng, x):
    """Conjugate linear regressions on these designs, one for each data set."""
    count, _, columns = x.shape

    def model(x, y):
        variance = sample("variance", dist.InverseGamma(3, 2))
        beta = sample("beta", dist.Normal(0, 10 * jnp.sqrt(variance)).expand([columns]))
        sample("y", dist.Normal(x @ beta, jnp.sqrt(variance)), obs=y)

    def exact(x, y):
        precision = x.T @ x + np.eye(columns) / 100
        beta = np.linalg.solve(precision, x.T @ y)
        shape, scale = 3 + len(y) / 2, 2 + (y @ y - beta @ precision @ beta) / 2
        constant = -np.linalg.slogdet(100 * precision)[1] / 2 - len(y) / 2 * np.log(2 * np.pi) + np.log(2**3 / 2)
        return [*beta, scale / (shape - 1)], constant + special.gammaln(shape) - shape * np.log(scale)

    return Batch(model, {"x": x, "y": rng.normal(np.einsum("nij,nj->ni", x, rng.normal(size=(count, columns))))}, exact)


def trends(rng, count):
    """A line through thirty years and five other predictors, none of them centred."""
    x = rng.normal(3, 1, (count, 30, 7))
    x[..., 0], x[..., 1] = 1, np.arange(70, 100)
    return regression(rng, x)


BATCHES = {builder.__name__: builder for builder in (overdispersed, trials, non_centred, trends)}
