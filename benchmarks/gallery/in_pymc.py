"""The gallery in PyMC, written as its manual would. Each function is called inside a model that has `COORDS`."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc.distributions.transforms import ordered
from pymc.pytensorf import collect_default_updates

from benchmarks.gallery import data
from benchmarks.gallery.data import ROWS, X

COORDS = {
    "row": range(ROWS),
    "day": pd.DatetimeIndex(data.DAYS),
    "county": data.COUNTIES,
    "term": ["intercept", "slope"],
    "grade": ["low", "middle", "high"],
    "cut": ["low to middle", "middle to high"],
    "cluster": [1, 2],
    "feature": list("uvwxyz"),
    "visit": range(3),
}


def _line(x=None, dims="row"):
    x = pm.Data("x", X, dims=dims) if x is None else x
    return pm.Deterministic("mu", pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x, dims=dims)


def _positive(name):
    return pm.HalfNormal(name, 2)


def _means():
    return pm.Normal("means", 0, 5, dims="cluster", transform=ordered, initval=np.array([-1.0, 1.0]))


def _imputed(law, name, *parameters, **options):
    with warnings.catch_warnings(action="ignore"):  # imputing is what is wanted
        return law(name, *parameters, **options)


def linear_regression():
    pm.Normal("y", _line(), _positive("sigma"), observed=pm.Data("response", data.REAL, dims="row"), dims="row")


def robust_regression():
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=_line(), sigma=_positive("sigma"), observed=data.REAL, dims="row")


def logistic_regression():
    pm.Bernoulli("y", pm.Deterministic("p", pm.math.invlogit(_line()), dims="row"), observed=data.BINARY, dims="row")


def negative_binomial_regression():
    pm.NegativeBinomial("y", mu=pm.math.exp(_line()), alpha=pm.Gamma("alpha", 2, 0.5), observed=data.COUNTS, dims="row")


def zero_inflated_counts():
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), _positive("rate"), observed=data.INFLATED, dims="row")


def truncated_counts():
    law = pm.NegativeBinomial.dist(mu=pm.Gamma("mean", 2, 0.5), alpha=pm.Gamma("alpha", 2, 0.5))
    pm.Truncated("y", law, lower=1, observed=data.COUNTS[data.COUNTS > 0])


def ordinal_regression():
    cuts = pm.Normal("cuts", 0, 2, dims="cut", transform=ordered, initval=np.array([-1.0, 1.0]))
    pm.OrderedLogistic("y", pm.Normal("b", 0, 2) * pm.Data("x", X, dims="row"), cuts, observed=data.GRADES, dims="row")


def softmax_regression():
    logits = pm.Data("x", X, dims="row")[:, None] * pm.ZeroSumNormal("slopes", dims="grade")
    shares = pm.Deterministic("p", pm.math.softmax(logits, axis=-1), dims=("row", "grade"))
    pm.Categorical("y", shares, observed=data.GRADES, dims="row")


def pooled_proportions():
    pm.modelcontext(None).add_coord("player", length=len(data.HITS))
    mean, size = pm.Uniform("mean"), pm.Gamma("size", 2, 0.05)
    chance = pm.Beta("chance", mean * size, (1 - mean) * size, dims="player")
    pm.Binomial("y", 45, chance, observed=data.HITS, dims="player")


def varying_intercepts():
    effects = pm.Normal(
        "effects", pm.Data("baseline", np.zeros(data.GROUPS), dims="county"), _positive("tau"), dims="county"
    )
    county = pm.Data("county_index", data.GROUP, dims="row")
    pm.Normal("y", _line() + effects[county], _positive("sigma"), observed=data.GROUPED, dims="row")


def correlated_effects():
    root, *_ = pm.LKJCholeskyCov("packed", n=2, eta=2.0, sd_dist=pm.HalfNormal.dist(2))
    effects = pm.Deterministic("effects", pm.Normal("raw", dims=("county", "term")) @ root.T, dims=("county", "term"))
    county = pm.Data("county_index", data.GROUP, dims="row")
    mean = _line() + effects[county, 0] + effects[county, 1] * X
    pm.Normal("y", mean, _positive("sigma"), observed=data.GROUPED, dims="row")


def nested_models():
    with pm.Model("level"):
        line = _line()
    with pm.Model("noise"):
        scale = _positive("sigma")
    pm.Normal("y", line, scale, observed=data.REAL, dims="row")


def spatial_autoregression():
    field = pm.CAR(
        "field", np.zeros(data.GROUPS), data.BORDERS, pm.Uniform("alpha"), pm.Gamma("tau", 3, 2), dims="county"
    )
    pm.Poisson("y", pm.math.exp(pm.Normal("a", 0, 2) + field), observed=data.CASES, dims="county")


def sparse_regression():
    weights = pm.Normal(
        "weights", 0, pm.Exponential("local", 1, dims="feature") * pm.HalfNormal("overall", 1), dims="feature"
    )
    design = pm.Data("design", data.WIDE, dims=("row", "feature"))
    pm.Normal("y", design @ weights, _positive("sigma"), observed=data.SPARSE, dims="row")


def gaussian_mixture():
    pm.NormalMixture(
        "y", pm.Dirichlet("shares", np.ones(2), dims="cluster"), _means(), 1, observed=data.CLUSTERS, dims="row"
    )


def mixture_labels():
    label = pm.Categorical("label", pm.Dirichlet("shares", np.ones(2), dims="cluster"), dims="row")
    pm.Normal("y", _means()[label], 1, observed=data.CLUSTERS, dims="row")


def discrete_change_point():
    before = np.arange(ROWS) < pm.DiscreteUniform("change", 0, ROWS - 1)
    rate = pm.Deterministic("rate", pm.math.switch(before, _positive("early"), _positive("late")), dims="day")
    _imputed(pm.Poisson, "y", rate, observed=np.where(np.isnan(data.GAPPY), np.nan, data.DISASTERS), dims="day")


def occupancy():
    present = pm.Bernoulli("present", logit_p=_line(), dims="row")
    pm.Bernoulli("y", present[:, None] * pm.Beta("detection", 2, 2), observed=data.SIGHTINGS, dims=("row", "visit"))


def hidden_markov_chain():
    state, stay = pm.Bernoulli("state", 0.5, dims="day"), pm.Beta("stay", 4, 2)
    stayed = pm.math.eq(state, pm.math.concatenate([[0], state[:-1]]))
    pm.Potential("moves", pm.math.log(2 * pm.math.switch(stayed, stay, 1 - stay)).sum())
    pm.Normal("y", _means()[state], 0.7, observed=data.REGIMES, dims="day")


def autoregression():
    first = pm.Normal.dist(data.SERIES[0], (2 * np.pi) ** -0.5)  # its density there is 1
    pm.AR("y", pm.Normal("rho")[None], _positive("sigma"), init_dist=first, observed=data.SERIES, dims="day")


def latent_autoregression():
    def step(last, rho):
        new = pm.Normal.dist(rho * last, 1)
        return new, collect_default_updates([new])

    def series(rho, size):
        return pytensor.scan(step, outputs_info=[np.zeros(())], non_sequences=[rho], n_steps=ROWS)[0]

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of the form of scan's result
        path = pm.CustomDist("path", pm.Uniform("rho", -1, 1), dist=series, dims="day")
    pm.Normal("y", path, 0.5, observed=data.SERIES, dims="day")


def stochastic_volatility():
    step = pm.Gamma("step", 4, 16)
    path = pm.GaussianRandomWalk("path", sigma=step, init_dist=pm.Normal.dist(0, step), dims="day")
    pm.Normal("y", 0, pm.math.exp(path), observed=pm.Data("returns", data.RETURNS, dims="day"), dims="day")


def gaussian_process():
    kernel = _positive("height") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 2))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, None], data.REAL, _positive("sigma"), dims="row")


def censored_survival():
    law = pm.Weibull.dist(_positive("shape"), _positive("scale"))
    pm.Censored("y", law, None, pm.Data("end", np.full(ROWS, 1.2), dims="row"), observed=data.LIFETIMES, dims="row")


def truncated_regression():
    kept = data.REAL > 0
    pm.modelcontext(None).add_coord("kept", np.flatnonzero(kept))
    pm.TruncatedNormal("y", _line(X[kept], "kept"), _positive("sigma"), lower=0, observed=data.REAL[kept], dims="kept")


def missing_covariates():
    x = _imputed(pm.Normal, "x", observed=data.GAPPY, dims="row")
    pm.Normal("y", _line(x), _positive("sigma"), observed=data.REAL, dims="row")


def differential_equation():
    system = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], data.TIMES[1:], n_states=1, n_theta=1, t0=0)
    pm.Normal("y", system(y0=[1.0], theta=[_positive("rate")])[:, 0], 0.05, observed=data.DECAY)


def neural_network():
    hidden = pm.math.tanh(pm.Data("x", X, dims="row")[:, None] * pm.Normal("first", shape=3))
    pm.Normal("y", hidden @ pm.Normal("second", shape=3), _positive("sigma"), observed=data.REAL, dims="row")
