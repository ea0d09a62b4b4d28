"""The gallery in NumPyro. A site has the name that it has in PyMC."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

from benchmarks.gallery import data
from benchmarks.gallery.data import GROUP, GROUPS, ROWS, X


def _line(x=X):
    return sample("a", dist.Normal(0, 2)) + sample("b", dist.Normal(0, 2)) * x


def _positive(name):
    return sample(name, dist.HalfNormal(2))


def _ordered(name, count, scale):
    law = dist.ImproperUniform(dist.constraints.ordered_vector, (), (count,))
    numpyro.factor(f"{name}_prior", dist.Normal(0, scale).log_prob(values := sample(name, law)).sum())
    return values


def linear_regression():
    sample("y", dist.Normal(_line(), _positive("sigma")), obs=data.REAL)


def robust_regression():
    sample("y", dist.StudentT(sample("nu", dist.Gamma(2, 0.1)), _line(), _positive("sigma")), obs=data.REAL)


def logistic_regression():
    sample("y", dist.Bernoulli(logits=_line()), obs=data.BINARY)


def negative_binomial_regression():
    sample("y", dist.NegativeBinomial2(jnp.exp(_line()), sample("alpha", dist.Gamma(2, 0.5))), obs=data.COUNTS)


def zero_inflated_counts():
    sample("y", dist.ZeroInflatedPoisson(1 - sample("psi", dist.Beta(2, 2)), _positive("rate")), obs=data.INFLATED)


def ordinal_regression():
    sample("y", dist.OrderedLogistic(sample("b", dist.Normal(0, 2)) * X, _ordered("cuts", 2, 2)), obs=data.GRADES)


def softmax_regression():
    slopes = sample("slopes", dist.ZeroSumNormal(1.0, (3,)))
    sample("y", dist.Categorical(logits=X[:, None] * slopes), obs=data.GRADES)


def pooled_proportions():
    mean, size = sample("mean", dist.Uniform()), sample("size", dist.Gamma(2, 0.05))
    with plate("player", len(data.HITS)):
        sample("y", dist.Binomial(45, sample("chance", dist.Beta(mean * size, (1 - mean) * size))), obs=data.HITS)


def varying_intercepts():
    effects = sample("effects", dist.Normal(0, _positive("tau")).expand([GROUPS]))
    sample("y", dist.Normal(_line() + effects[GROUP], _positive("sigma")), obs=data.GROUPED)


def correlated_effects():
    root = sample("scales", dist.HalfNormal(2).expand([2]))[:, None] * sample("root", dist.LKJCholesky(2, 2.0))
    effects = sample("raw", dist.Normal().expand([GROUPS, 2])) @ root.T
    mean = _line() + effects[GROUP, 0] + effects[GROUP, 1] * X
    sample("y", dist.Normal(mean, _positive("sigma")), obs=data.GROUPED)


def sparse_regression():
    scales = sample("local", dist.Exponential().expand([6])) * sample("overall", dist.HalfNormal(1))
    sample("y", dist.Normal(data.WIDE @ sample("weights", dist.Normal(0, scales)), _positive("sigma")), obs=data.SPARSE)


def gaussian_mixture():
    shares = dist.Categorical(sample("shares", dist.Dirichlet(np.ones(2))))
    sample("y", dist.MixtureSameFamily(shares, dist.Normal(_ordered("means", 2, 5), 1)), obs=data.CLUSTERS)


def discrete_change_point():
    change = sample("change", dist.Categorical(np.full(ROWS, 1 / ROWS)), infer={"enumerate": "parallel"})
    early, late = _positive("early"), _positive("late")
    with plate("year", ROWS):
        sample("y", dist.Poisson(jnp.where(np.arange(ROWS) < change, early, late)), obs=data.DISASTERS)


def autoregression():
    rho, sigma = sample("rho", dist.Normal()), _positive("sigma")
    scan(lambda last, y: (sample("y", dist.Normal(rho * last, sigma), obs=y), None), data.SERIES[0], data.SERIES[1:])


def stochastic_volatility():
    path = sample("path", dist.GaussianRandomWalk(sample("step", dist.Gamma(4, 16)), ROWS))
    sample("y", dist.Normal(0, jnp.exp(path)), obs=data.RETURNS)


def gaussian_process():
    kernel = _positive("height") ** 2 * jnp.exp(-(((X[:, None] - X) / sample("length", dist.Gamma(4, 2))) ** 2) / 2)
    sample("y", dist.MultivariateNormal(0, kernel + (_positive("sigma") ** 2 + 1e-6) * np.eye(ROWS)), obs=data.REAL)


def censored_survival():
    shape, scale, ended = _positive("shape"), _positive("scale"), data.LIFETIMES < 1.2
    sample("y", dist.Weibull(scale, shape), obs=data.LIFETIMES[ended])
    numpyro.factor("alive", -np.sum(~ended) * (1.2 / scale) ** shape)


def truncated_regression():
    kept = data.REAL > 0
    sample("y", dist.TruncatedNormal(_line(X[kept]), _positive("sigma"), low=0.0), obs=data.REAL[kept])


def missing_covariates():
    with plate("row", ROWS):
        x = sample("x", dist.Normal(), obs=np.nan_to_num(data.GAPPY), obs_mask=np.isfinite(data.GAPPY))
    sample("y", dist.Normal(_line(x), _positive("sigma")), obs=data.REAL)


def differential_equation():
    path = odeint(lambda y, t, rate: -rate * y, 1.0, data.TIMES, _positive("rate"), rtol=1e-6, atol=1e-6)
    sample("y", dist.Normal(path[1:], 0.05), obs=data.DECAY)


def neural_network():
    hidden = jnp.tanh(X[:, None] * sample("first", dist.Normal().expand([3])))
    sample("y", dist.Normal(hidden @ sample("second", dist.Normal().expand([3])), _positive("sigma")), obs=data.REAL)
