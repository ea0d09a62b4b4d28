"""Every distribution of both libraries has mass 1 as it is read, or else `compare` says why not.

One model holds many independent laws. Its mass is the product of theirs, each found with the others held still.
"""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxsamplers as js
from tests.interop import laws
from tests.results.made_up import made_up

numpyro, pm = map(pytest.importorskip, ("numpyro", "pymc"))
dist = numpyro.distributions
POINTS = 4096


def log_masses(problem):
    """Their sum and its error: on a grid for a number, or else by importance sampling about draws from the prior."""
    rng, logdensity = np.random.default_rng(0), jax.jit(jax.vmap(problem["logdensity"]))
    start, draws = problem["initial_position"], functools.cache(lambda: problem["logdensity"].prior(rng, 256))
    still = {name: np.broadcast_to(leaf, (POINTS, *leaf.shape)) for name, leaf in start.items()}
    total, variance = (level := float(logdensity(still)[0])), 0.0
    for name, leaf in start.items():
        if leaf.size == 1:
            angles, step = np.linspace(-1, 1, POINTS, retstep=True)
            reach = 3e4 if name in ("Cauchy", "RightTruncatedDistribution", "SkewStudentT", "StudentT") else 30
            points = np.sinh(np.arcsinh(reach) * angles)
            proposal = -np.log(POINTS * step * np.arcsinh(reach) * np.hypot(1, points))
        else:
            rows = np.where(np.isnan(draws()[name]), rng.normal(size=(256, *leaf.shape)), draws()[name]).reshape(
                256, -1
            )
            law = stats.multivariate_t(rows.mean(axis=0), np.cov(rows.T), 4)
            proposal = law.logpdf(points := law.rvs(POINTS, random_state=rng))
        values = np.array(logdensity(still | {name: points.reshape(POINTS, *leaf.shape)}))
        weights = np.exp(np.where(np.isnan(values), -np.inf, values) - level - proposal)
        total += np.log(weights.mean())
        # The grid's error is that of its ends, and of any step in the density.
        variance += 1e-6 if leaf.size == 1 else weights.var() / weights.mean() ** 2 / POINTS
    return total, np.sqrt(variance)


def declare(name, parameters, **options):
    return (
        getattr(pm, name)(name, **parameters | options)
        if isinstance(parameters, dict)
        else getattr(pm, name)(name, *parameters, **options)
    )


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro, numbers", "numpyro, arrays", "pymc"])
def test_continuous_laws_have_mass_one(x64, library):
    if library != "pymc":
        every = {
            name: law
            for name, law in laws.numpyro_continuous(dist).items()
            if bool(law.shape()) == ("arrays" in library)
        }
        problem = js.from_numpyro(lambda: [numpyro.sample(name, law) for name, law in every.items()])
    else:
        with pm.Model():
            for name, parameters in laws.pymc_continuous(pm).items():
                declare(name, parameters)
            problem = js.from_pymc()
    total, error = log_masses(problem)
    assert abs(total) < 4 * error < 0.25
    assert not problem["fn"].labels["unnormalised"]


def outcomes(name):
    if "Multinomial" in name:
        return np.array([row for row in itertools.product(range(5), repeat=3) if sum(row) == 4])
    return np.arange({"Bernoulli": 2, "Categorical": 3, "OrderedLogistic": 3, "OrderedProbit": 3}.get(name, 400))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Out-of-support")  # NumPyro's, for the counts that have no mass
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_laws_of_counts_have_mass_one(x64, library):
    if library == "numpyro":
        every = laws.numpyro_counts(dist)
        terms = {name: jax.jit(law.log_prob)(outcomes(name)) for name, law in every.items()}
    else:
        with pm.Model():
            pm.Normal("x")
            for name, parameters in (every := laws.pymc_counts(pm)).items():
                declare(name, parameters, observed=outcomes(name))
            terms = jax.jit(js.from_pymc()["logdensity"].function.by_site)({"x": 0.0})
    assert {name: special.logsumexp(terms[name]) for name in every} == pytest.approx(dict.fromkeys(every, 0), abs=1e-6)


def test_autoregressions_on_a_graph_are_normalised_exactly(x64):
    point, counts = np.array([0.3, -1.0, 0.2, 0.9]), np.diag(laws.GRAPH.sum(axis=0))
    with pm.Model():
        pm.CAR("proper", np.zeros(4), laws.GRAPH, 0.6, 1.7)
        pm.ICAR("intrinsic", laws.GRAPH, sigma=1.4, zero_sum_stdev=0.3)
        found = jax.jit(js.from_pymc()["logdensity"])({"proper": point, "intrinsic": point})
    precisions = 1.7 * (counts - 0.6 * laws.GRAPH), (counts - laws.GRAPH) / 1.4**2 + 1 / 1.2**2
    assert found == pytest.approx(
        sum(stats.multivariate_normal(cov=np.linalg.inv(p)).logpdf(point) for p in precisions)
    )


def kept_by_numpyro():
    def model():
        with numpyro.handlers.scale(scale=2.0):
            numpyro.sample("scaled", dist.Exponential())
        with numpyro.plate("row", 2), numpyro.handlers.mask(mask=np.array([True, False])):
            numpyro.sample("masked", dist.Exponential())
        numpyro.sample("plain", dist.Exponential())

    return js.from_numpyro(model), {"scaled", "masked"}


def kept_by_pymc():
    with pm.Model():
        pm.ICAR("intrinsic", laws.GRAPH, sigma=pm.HalfNormal("plain"))
        pm.Normal("sorted", transform=pm.distributions.transforms.ordered, initval=np.array([0.0, 1]), shape=2)
        pm.Normal("cut", transform=pm.distributions.transforms.log, initval=1.0)
        return js.from_pymc(), {"intrinsic", "sorted", "cut"}


@pytest.mark.parametrize("read", [kept_by_numpyro, kept_by_pymc])
def test_compare_names_the_priors_that_keep_their_librarys_mass(read):
    problem, names = read()
    with pytest.warns(js.ReliabilityWarning, match="does not have mass 1"):
        table = js.compare(
            {
                "one": made_up(np.zeros(()), warnings=(), _labels=problem["fn"].labels),
                "other": made_up(np.zeros(()), warnings=()),
            }
        )
    assert {warning.split()[4] for warning in table.warnings if warning.code == "unnormalised"} == names
