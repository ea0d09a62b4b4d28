import jax
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from jaxsamplers.examples.kick_kac import volatility_data


@pytest.mark.parametrize("name", ["two-modes", "fifteen-modes"])
def test_the_mixtures_answers_match_quadrature(x64, name):
    example, (axis, spacing) = js.examples.get(name), np.linspace(-18, 18, 361, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mass = np.exp(jax.jit(jax.vmap(example.logdensity))(grid)) * spacing**2
    np.testing.assert_allclose(np.log(mass.sum()), example.log_evidence, atol=1e-8)
    np.testing.assert_allclose(mass @ grid, example.mean, atol=1e-8)
    np.testing.assert_allclose(np.sqrt(mass @ (grid - example.mean) ** 2), example.sd, atol=1e-8)


def test_the_volatility_density_is_the_models_up_to_a_constant(x64):
    def by_the_model(alpha, beta, z):
        precision, persistence = np.exp(-2 * alpha), np.tanh(beta)
        states = [z[0] / np.sqrt(1 - persistence**2)]
        for shock in z[1:]:
            states.append(persistence * states[-1] + shock)
        priors = stats.gamma(21, scale=1 / 5).logpdf(precision) + stats.beta(20, 2).logpdf((1 + persistence) / 2)
        likelihood = stats.norm.logpdf(volatility_data(), scale=np.sqrt(np.exp(states) / precision)).sum()
        return priors + np.log(precision * (1 - persistence**2)) + stats.norm.logpdf(z).sum() + likelihood

    logdensity, rng = jax.jit(js.examples.get("stochastic-volatility").logdensity), np.random.default_rng(0)
    points = [{"alpha": rng.normal(), "beta": rng.normal(), "z": rng.normal(size=100)} for _ in range(4)]
    gaps = [logdensity(point) - by_the_model(**point) for point in points]
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


def test_the_lattice_energy_of_one_raised_site_and_of_a_flat_field():
    logdensity, field = jax.jit(js.examples.get("ginzburg-landau").logdensity), np.zeros((5, 5, 5))
    assert logdensity(field + 2) == pytest.approx(-125 * (-4 + 8) / 2)
    field[0, 4, 2] = 1
    assert logdensity(field) == pytest.approx(-(-1 + 0.2 * 6 + 0.5) / 2)
