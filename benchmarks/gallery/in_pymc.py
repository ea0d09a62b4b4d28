"""The gallery in PyMC. Each function is called inside a model."""

import warnings

import numpy as np
import pymc as pm
from pymc.distributions.transforms import ordered

from benchmarks.gallery import data
from benchmarks.gallery.data import GROUP, GROUPS, ROWS, X


def _line(x=X):
    return pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x


def _positive(name):
    return pm.HalfNormal(name, 2)


def linear_regression():
    pm.Normal("y", _line(), _positive("sigma"), observed=data.REAL)


def robust_regression():
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=_line(), sigma=_positive("sigma"), observed=data.REAL)


def logistic_regression():
    pm.Bernoulli("y", logit_p=_line(), observed=data.BINARY)


def negative_binomial_regression():
    pm.NegativeBinomial("y", mu=pm.math.exp(_line()), alpha=pm.Gamma("alpha", 2, 0.5), observed=data.COUNTS)


def zero_inflated_counts():
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), _positive("rate"), observed=data.INFLATED)


def ordinal_regression():
    cuts = pm.Normal("cuts", 0, 2, shape=2, transform=ordered, initval=np.array([-1.0, 1.0]))
    pm.OrderedLogistic("y", pm.Normal("b", 0, 2) * X, cuts, compute_p=False, observed=data.GRADES)


def softmax_regression():
    pm.Categorical("y", logit_p=X[:, None] * pm.ZeroSumNormal("slopes", shape=3), observed=data.GRADES)


def pooled_proportions():
    mean, size = pm.Uniform("mean"), pm.Gamma("size", 2, 0.05)
    pm.Binomial("y", 45, pm.Beta("chance", mean * size, (1 - mean) * size, shape=len(data.HITS)), observed=data.HITS)


def varying_intercepts():
    effects = pm.Normal("effects", 0, _positive("tau"), shape=GROUPS)
    pm.Normal("y", _line() + effects[GROUP], _positive("sigma"), observed=data.GROUPED)


def correlated_effects():
    root, *_ = pm.LKJCholeskyCov("packed", n=2, eta=2.0, sd_dist=pm.HalfNormal.dist(2))
    effects = pm.Normal("raw", shape=(GROUPS, 2)) @ root.T
    pm.Normal("y", _line() + effects[GROUP, 0] + effects[GROUP, 1] * X, _positive("sigma"), observed=data.GROUPED)


def sparse_regression():
    weights = pm.Normal("weights", 0, pm.Exponential("local", 1, shape=6) * pm.HalfNormal("overall", 1))
    pm.Normal("y", data.WIDE @ weights, _positive("sigma"), observed=data.SPARSE)


def gaussian_mixture():
    means = pm.Normal("means", 0, 5, shape=2, transform=ordered, initval=np.array([-1.0, 1.0]))
    pm.NormalMixture("y", pm.Dirichlet("shares", np.ones(2)), means, 1, observed=data.CLUSTERS)


def discrete_change_point():
    before = np.arange(ROWS) < pm.DiscreteUniform("change", 0, ROWS - 1)
    pm.Poisson("y", pm.math.switch(before, _positive("early"), _positive("late")), observed=data.DISASTERS)


def autoregression():
    first = pm.Normal.dist(data.SERIES[0], (2 * np.pi) ** -0.5)  # its density there is 1
    pm.AR("y", pm.Normal("rho")[None], _positive("sigma"), init_dist=first, observed=data.SERIES)


def stochastic_volatility():
    step = pm.Gamma("step", 4, 16)
    path = pm.GaussianRandomWalk("path", sigma=step, init_dist=pm.Normal.dist(0, step), shape=ROWS)
    pm.Normal("y", 0, pm.math.exp(path), observed=data.RETURNS)


def gaussian_process():
    kernel = _positive("height") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 2))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, None], data.REAL, _positive("sigma"))


def censored_survival():
    pm.Censored("y", pm.Weibull.dist(_positive("shape"), _positive("scale")), None, 1.2, observed=data.LIFETIMES)


def truncated_regression():
    kept = data.REAL > 0
    pm.TruncatedNormal("y", _line(X[kept]), _positive("sigma"), lower=0.0, observed=data.REAL[kept])


def missing_covariates():
    with warnings.catch_warnings(action="ignore", category=pm.ImputationWarning):  # imputing is what is wanted
        x = pm.Normal("x", observed=data.GAPPY)
    pm.Normal("y", _line(x), _positive("sigma"), observed=data.REAL)


def differential_equation():
    system = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], data.TIMES[1:], n_states=1, n_theta=1, t0=0)
    pm.Normal("y", system(y0=[1.0], theta=[_positive("rate")])[:, 0], 0.05, observed=data.DECAY)


def neural_network():
    hidden = pm.math.tanh(X[:, None] * pm.Normal("first", shape=3))
    pm.Normal("y", hidden @ pm.Normal("second", shape=3), _positive("sigma"), observed=data.REAL)
