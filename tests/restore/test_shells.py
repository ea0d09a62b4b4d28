"""κ̃ p is a divergence, so the minimal measure of a ball is the flow of probability out through its surface."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxsamplers as js
from tests.exact import MAX_Z, assert_evidence, assert_mean

RESTORE = js.restore
UNSTABLE = RESTORE.ornstein_uhlenbeck(1.0)


def normal(x):
    return -jnp.sum(x**2) / 2


def cauchy(x):
    return -(x.size + 1) / 2 * jnp.log1p(jnp.sum(x**2))


def gaussian_flow(radius, dimension):
    return radius * stats.chi.pdf(radius, dimension) / 2


def cauchy_flow(radius, dimension):
    density = 2 * radius * stats.betaprime.pdf(radius**2, dimension / 2, 0.5)
    return radius * density * (1 + (dimension + 1) / (2 * (1 + radius**2)))


def assert_constant(result, log_constant):
    """The estimate of log C* is that of the share of proposals that are accepted, which is nearly all."""
    share = result.diagnostics["acceptance_rate"]
    stderr = np.sqrt((1 - share) / result.num_replicates)
    assert abs(result.diagnostics["minimal_log_constant"] - log_constant) < MAX_Z * stderr
    assert share > 0.9
    assert (result.guarantee, result.diagnostics["short_envelopes"]) == ("regenerative", 0)


def inside(x):
    return jnp.stack([x[0] < 1, jnp.mean(x**2) < 1])


@pytest.mark.parametrize("precision", [pytest.param("float32", marks=pytest.mark.slow), "float64"], indirect=True)
def test_the_multivariate_cauchy_has_its_minimal_constant_and_its_law(key, precision):
    sampler = RESTORE.radial(cauchy, np.zeros(3), rate_bound=2.0, dynamics=UNSTABLE)
    result = js.run(key, sampler, num_replicates=200_000, fn=inside)
    assert_mean(result, [0.75, stats.f.cdf(1, 3, 1)], max_stderr=0.002)
    assert_evidence(result, 2 * np.log(np.pi), max_stderr=0.003)
    most = -optimize.minimize_scalar(lambda radius: -cauchy_flow(radius, 3), bounds=(0, 3)).fun
    assert_constant(result, np.log(most * np.pi**2))


@pytest.mark.slow
def test_a_gaussian_in_fifty_dimensions_has_its_minimal_constant_and_its_law(key):
    sd = np.geomspace(0.1, 30, 50)
    options = {"dynamics": RESTORE.brownian(scale=sd), "laplacian": lambda x: -50.0}
    sampler = RESTORE.radial(lambda x: normal(x / sd), np.zeros(50), rate_bound=60.0, **options)
    result = js.run(key, sampler, num_replicates=30_000, fn=lambda x: inside(x / sd))
    log_evidence = 25 * np.log(2 * np.pi) + np.log(sd).sum()
    assert_mean(result, [stats.norm.cdf(1), stats.chi2.cdf(50, 50)], max_stderr=0.004)
    assert_evidence(result, log_evidence, max_stderr=0.006)
    assert_constant(result, np.log(gaussian_flow(np.sqrt(50), 50)) + log_evidence)


@pytest.mark.slow
def test_tours_start_from_the_minimal_law(key):
    dimension = 2
    path = RESTORE.record(key, RESTORE.radial(normal, np.zeros(dimension), rate_bound=25.0), num_tours=5000)
    radii = np.linalg.norm(path.positions[np.unique(path.tours, return_index=True)[1]], axis=1)
    shares = gaussian_flow(radii, dimension) / gaussian_flow(np.sqrt(dimension), dimension)
    assert radii.max() < np.sqrt(dimension)
    assert stats.kstest(shares, stats.uniform.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_floor_gives_exact_draws_of_a_shifted_and_correlated_target(key):
    centre, scale = np.array([3.0, -1.0]), np.array([[2.0, 1.0], [-0.3, 0.5]])

    def student(x):
        return -6 * jnp.log1p(jnp.sum((np.linalg.inv(scale) @ (x - centre)) ** 2) / 10)

    dynamics = RESTORE.ornstein_uhlenbeck(0.2, centre=centre, scale=scale)
    sampler = RESTORE.radial(student, centre, rate_bound=3.5, floor=1.0, dynamics=dynamics)
    result = js.run(key, RESTORE.exact(sampler), num_replicates=20_000, num_draws=20_000)
    white = np.linalg.solve(scale, (result.draws - centre).T)
    assert result.guarantee == "exact"
    assert stats.kstest(np.sum(white**2, axis=0) / 2, stats.f(2, 10).cdf).pvalue > 1e-3
    assert stats.kstest(special.stdtr(10, white[1]), stats.uniform.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"centre": np.full(3, 0.1)}, "must be symmetric about centre"),
        ({"centre": np.full(3, 1e3)}, "under the floor somewhere"),
        ({"floor": 1.5}, "or lower floor"),
    ],
)
def test_a_target_with_no_radial_law_is_refused(x64, change, words):
    with pytest.raises(ValueError, match=words):
        RESTORE.radial(cauchy, **{"centre": np.zeros(3), "rate_bound": 2.0, "dynamics": UNSTABLE} | change)


def test_it_cannot_be_built_under_jit():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda centre: RESTORE.radial(normal, centre, rate_bound=2.0))(np.zeros(2))
