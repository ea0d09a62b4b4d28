"""The recipes for the coupled methods."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from benchmarks import hard_targets
from jaxsamplers.auto.fit import whole
from tests.exact import assert_mean, compilations, slow_but
from tests.pdmp.targets import EXACT, log_gamma


def shifted(x, centre, apart):
    """Two copies of a skewed target, which coincide if `apart` is 0."""
    return jnp.logaddexp(log_gamma(x - centre), log_gamma(x - centre - apart))


def estimate(key, method, centre=0.0, apart=0.0, **options):
    return js.estimate(key, shifted, np.zeros(2), args=(centre, apart), method=method, **options)


@pytest.mark.parametrize(
    "method", slow_but(["coupled-hmc", "coupled-bps", "coupled-boomerang", "coupled-coordinate"], "coupled-hmc")
)
def test_exact_moments_and_no_compilation_for_new_data(key, method):
    result = estimate(key, method)
    assert_mean(result, EXACT.mean(), max_stderr=0.008)
    np.testing.assert_allclose(result.sd, EXACT.std(), rtol=0.04)
    assert (result.method, result.guarantee) == (method, "unbiased")
    assert result.diagnostics["m"] == 10 * result.diagnostics["k"]
    with compilations() as compiled:
        assert_mean(estimate(key, method, 3.0, target_ess=50_000), EXACT.mean() + 3, max_stderr=0.004)
    assert not compiled


def test_several_modes_are_warned_of_once_and_before_the_main_run(key):
    options = {"apart": 15.0, "starts": np.full((1, 2), 16.0)}
    with pytest.warns(js.ReliabilityWarning, match="2 modes") as caught:
        result = estimate(key, "coupled-hmc", **options)
    assert [(str(one.message), one.filename) for one in caught] == [(text, __file__) for text in result.warnings]
    with pytest.raises(js.ReliabilityWarning, match="2 modes"):  # the suite makes warnings errors
        estimate(key, "coupled-hmc", num_replicates=10**9, **options)


def chain(x, correlation):
    return -(x[0] ** 2 + jnp.sum((x[1:] - correlation * x[:-1]) ** 2) / (1 - correlation**2)) / 2


@pytest.mark.slow
def test_any_correlation_is_undone_by_one_compiled_program(key):
    def run(correlation):
        result = js.estimate(key, chain, np.ones(100), args=(correlation,), method="coupled-hmc", target_ess=3000)
        assert_mean(result, np.zeros(100), max_stderr=0.02)

    run(0.3)
    with compilations() as compiled:
        run(0.98)
    assert not compiled


@pytest.fixture
def unbent(monkeypatch):
    """Every map stays linear, as on a target whose shape no conditional layer can follow."""
    fit = whole.fit_map
    monkeypatch.setattr(whole, "fit_map", lambda *args, **options: (fit(*args, **options)[1],) * 2)
    monkeypatch.setattr("jaxsamplers.auto.explore.survey._search", lambda *_: 0)  # and no other map for the neck


def funnel(x):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - x[0]


@pytest.mark.slow
def test_processes_that_cannot_meet_are_refused(key, unbent):
    example = hard_targets.funnel()
    with pytest.raises(js.SamplingError, match="pilot pair had not met"):
        js.estimate(key, example.logdensity, example.initial_position, method="coupled-bps")


@pytest.mark.slow
def test_the_map_opens_a_funnel(key):
    result = js.estimate(key, funnel, np.ones(3), fn=lambda x: x[0] ** np.arange(1, 3), method="coupled-hmc")
    assert_mean(result, [0, 9], max_stderr=np.array([0.04, 0.16]))


@pytest.mark.slow
def test_a_funnel_that_stays_shut_is_not_answered_in_silence(key, unbent):
    with pytest.raises((js.SamplingError, js.ReliabilityWarning), match=r"had not met|diverged|have a heavy tail"):
        js.estimate(key, funnel, np.ones(3), method="coupled-hmc", target_ess=1000)
