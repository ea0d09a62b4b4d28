"""The gallery in NumPyro, written as its manual would: `y=None` predicts. A site has the name that it has in PyMC."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan

from benchmarks.gallery import data
from benchmarks.gallery.data import GROUP, GROUPS, ROWS, X


def _line(x=X):
    return deterministic("mu", sample("a", dist.Normal(0, 2)) + sample("b", dist.Normal(0, 2)) * x)


def _positive(name):
    return sample(name, dist.HalfNormal(2))


def _ordered(name, count, scale):
    law = dist.ImproperUniform(dist.constraints.ordered_vector, (), (count,))
    numpyro.factor(f"{name}_prior", dist.Normal(0, scale).log_prob(values := sample(name, law)).sum())
    return values


def _rows(law, y, count=ROWS, **options):
    with plate("row", count):
        return sample("y", law, obs=y, **options)


def linear_regression(y=data.REAL):
    _rows(dist.Normal(_line(), _positive("sigma")), y)


def robust_regression(y=data.REAL):
    _rows(dist.StudentT(sample("nu", dist.Gamma(2, 0.1)), _line(), _positive("sigma")), y)


def logistic_regression(y=data.BINARY):
    _rows(dist.Bernoulli(logits=_line()), y)


def negative_binomial_regression(y=data.COUNTS):
    _rows(dist.NegativeBinomial2(jnp.exp(_line()), sample("alpha", dist.Gamma(2, 0.5))), y)


def zero_inflated_counts(y=data.INFLATED):
    _rows(dist.ZeroInflatedPoisson(1 - sample("psi", dist.Beta(2, 2)), _positive("rate")), y)


def truncated_counts(y=data.COUNTS[data.COUNTS > 0]):
    law = dist.NegativeBinomial2(sample("mean", dist.Gamma(2, 0.5)), sample("alpha", dist.Gamma(2, 0.5)))
    _rows(dist.HurdleProbs(law, 0.0), y, np.count_nonzero(data.COUNTS))


def ordinal_regression(y=data.GRADES):
    _rows(dist.OrderedLogistic(sample("b", dist.Normal(0, 2)) * X, _ordered("cuts", 2, 2)), y)


def softmax_regression(y=data.GRADES):
    _rows(dist.Categorical(logits=X[:, None] * sample("slopes", dist.ZeroSumNormal(1.0, (3,)))), y)


def pooled_proportions(y=data.HITS):
    mean, size = sample("mean", dist.Uniform()), sample("size", dist.Gamma(2, 0.05))
    with plate("player", len(data.HITS)):
        sample("y", dist.Binomial(45, sample("chance", dist.Beta(mean * size, (1 - mean) * size))), obs=y)


def varying_intercepts(y=data.GROUPED):
    tau = _positive("tau")
    with plate("county", GROUPS):
        effects = sample("effects", dist.Normal(0, tau))
    _rows(dist.Normal(_line() + effects[GROUP], _positive("sigma")), y)


def correlated_effects(y=data.GROUPED):
    root = sample("scales", dist.HalfNormal(2).expand([2]))[:, None] * sample("root", dist.LKJCholesky(2, 2.0))
    with plate("county", GROUPS):
        effects = deterministic("effects", sample("raw", dist.Normal().expand([2]).to_event()) @ root.T)
    _rows(dist.Normal(_line() + effects[GROUP, 0] + effects[GROUP, 1] * X, _positive("sigma")), y)


def nested_models(y=data.REAL):
    line, scale = handlers.scope(_line, "level", "::")(), handlers.scope(_positive, "noise", "::")("sigma")
    _rows(dist.Normal(line, scale), y)


def spatial_autoregression(y=data.CASES):
    law = dist.CAR(0.0, sample("alpha", dist.Uniform()), sample("tau", dist.Gamma(3, 2)), 1.0 * data.BORDERS)
    _rows(dist.Poisson(jnp.exp(sample("a", dist.Normal(0, 2)) + sample("field", law))), y, GROUPS)


def sparse_regression(y=data.SPARSE):
    overall = sample("overall", dist.HalfNormal(1))
    with plate("feature", 6):
        weights = sample("weights", dist.Normal(0, sample("local", dist.Exponential()) * overall))
    _rows(dist.Normal(data.WIDE @ weights, _positive("sigma")), y)


def gaussian_mixture(y=data.CLUSTERS):
    shares = dist.Categorical(sample("shares", dist.Dirichlet(np.ones(2))))
    _rows(dist.MixtureSameFamily(shares, dist.Normal(_ordered("means", 2, 5), 1)), y)


def mixture_labels(y=data.CLUSTERS):
    shares, means = sample("shares", dist.Dirichlet(np.ones(2))), _ordered("means", 2, 5)
    with plate("row", ROWS):
        sample(
            "y",
            dist.Normal(means[sample("label", dist.Categorical(shares), infer={"enumerate": "parallel"})], 1),
            obs=y,
        )


def discrete_change_point(y=data.DISASTERS):
    change = sample("change", dist.Categorical(np.full(ROWS, 1 / ROWS)), infer={"enumerate": "parallel"})
    rate = jnp.where(np.arange(ROWS) < change, _positive("early"), _positive("late"))
    _rows(dist.Poisson(rate).mask(np.isfinite(data.GAPPY)), y)


def occupancy(y=data.SIGHTINGS):
    line, detection = _line(), sample("detection", dist.Beta(2, 2))
    with plate("row", ROWS, dim=-2):
        present = sample("present", dist.Bernoulli(logits=line[:, None]), infer={"enumerate": "parallel"})
        with plate("visit", 3):
            sample("y", dist.Bernoulli(present * detection), obs=y)


def hidden_markov_chain(y=data.REGIMES):
    stay, means = sample("stay", dist.Beta(4, 2)), _ordered("means", 2, 5)
    moves = jnp.where(np.eye(2), stay, 1 - stay)

    def step(last, y):
        with plate("series", 1):
            state = sample("state", dist.Categorical(moves[last]), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(means[state], 0.7), obs=y)
        return state, None

    scan(step, jnp.zeros(1, int), None if y is None else y[:, None], length=ROWS)


def autoregression(y=data.SERIES[1:]):
    rho, sigma = sample("rho", dist.Normal()), _positive("sigma")
    scan(lambda last, y: (sample("y", dist.Normal(rho * last, sigma), obs=y), None), data.SERIES[0], y, length=ROWS - 1)


def latent_autoregression(y=data.SERIES):
    rho = sample("rho", dist.Uniform(-1, 1))
    path = scan(lambda last, _: (sample("path", dist.Normal(rho * last, 1)),) * 2, 0.0, None, length=ROWS)[1]
    _rows(dist.Normal(path, 0.5), y)


def stochastic_volatility(y=data.RETURNS):
    path = sample("path", dist.GaussianRandomWalk(sample("step", dist.Gamma(4, 16)), ROWS))
    _rows(dist.Normal(0, jnp.exp(path)), y)


def gaussian_process(y=data.REAL):
    kernel = _positive("height") ** 2 * jnp.exp(-(((X[:, None] - X) / sample("length", dist.Gamma(4, 2))) ** 2) / 2)
    sample("y", dist.MultivariateNormal(0, kernel + (_positive("sigma") ** 2 + 1e-6) * np.eye(ROWS)), obs=y)


def censored_survival(y=data.LIFETIMES):
    shape, scale, ended = _positive("shape"), _positive("scale"), data.LIFETIMES < 1.2
    _rows(dist.Weibull(scale, shape).mask(ended), y)
    numpyro.factor("alive", -np.sum(~ended) * (1.2 / scale) ** shape)


def truncated_regression(y=data.REAL[data.REAL > 0]):
    kept = data.REAL > 0
    _rows(dist.TruncatedNormal(_line(X[kept]), _positive("sigma"), low=0.0), y, int(kept.sum()))


def missing_covariates(y=data.REAL):
    with plate("row", ROWS):
        seen = None if y is None else np.nan_to_num(data.GAPPY)
        x = sample("x", dist.Normal(), obs=seen, obs_mask=np.isfinite(data.GAPPY))
    _rows(dist.Normal(_line(x), _positive("sigma")), y)


def differential_equation(y=data.DECAY):
    path = odeint(lambda y, t, rate: -rate * y, 1.0, data.TIMES, _positive("rate"), rtol=1e-6, atol=1e-6)
    _rows(dist.Normal(path[1:], 0.05), y, len(data.DECAY))


def neural_network(y=data.REAL):
    hidden = jnp.tanh(X[:, None] * sample("first", dist.Normal().expand([3])))
    _rows(dist.Normal(hidden @ sample("second", dist.Normal().expand([3])), _positive("sigma")), y)
