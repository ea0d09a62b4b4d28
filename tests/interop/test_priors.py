"""Draws from a model's prior, as unconstrained positions."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from tests.exact import assert_sample_mean, compilations

numpyro, pm = map(pytest.importorskip, ("numpyro", "pymc"))
dist = numpyro.distributions


def in_numpyro(centre):
    def model():
        scale = numpyro.sample("scale", dist.Gamma(0.7, 2))
        level = numpyro.sample("level", dist.Normal(centre, scale))
        numpyro.sample("share", dist.Uniform(0, scale))
        numpyro.sample(
            "child", dist.Normal(numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ())))
        )
        numpyro.sample("y", dist.Normal(level), obs=np.ones(2))

    return js.from_numpyro(model)


def in_pymc(centre):
    with pm.Model():
        scale = pm.Gamma("scale", 0.7, 2)
        level = pm.Normal("level", pm.Data("centre", centre), scale)
        pm.Uniform("share", 0, scale)
        pm.Normal("child", pm.Flat("flat"))
        pm.Normal("y", level, observed=np.ones(2))
        return js.from_pymc()


@pytest.mark.parametrize("read", [in_numpyro, in_pymc])
def test_draws_follow_the_prior_in_both_precisions_and_compile_once(read):
    centre = np.array([1.0, -2.0])
    prior, other = read(centre)["logdensity"].prior, read(centre + 5)["logdensity"].prior
    for precision in (np.float32, np.float64):
        with jax.enable_x64(precision is np.float64):
            first = prior(np.random.default_rng(0), 32)
            with compilations() as compiled:
                np.testing.assert_equal(prior(np.random.default_rng(0), 32), first)
                draws = {name.split("_")[0]: rows for name, rows in other(np.random.default_rng(0), 8000).items()}
        assert compiled == []
        assert all(rows.dtype == precision for rows in draws.values())
        assert np.isnan([draws["flat"], draws["child"]]).all()
        assert_sample_mean(draws["scale"], special.digamma(0.7) - np.log(2), max_stderr=0.03)
        assert_sample_mean(np.exp(2 * draws["scale"]), 0.7 * 1.7 / 4, max_stderr=0.02)
        assert_sample_mean(draws["level"], centre + 5, max_stderr=0.01)
        assert_sample_mean((draws["level"] - centre - 5) ** 2, 0.7 * 1.7 / 4, max_stderr=0.03)
        assert_sample_mean(draws["share"] ** 2, np.pi**2 / 3, max_stderr=0.1)
