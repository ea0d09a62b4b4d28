import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamplers as js
from jaxsamplers.base.names import flat
from tests.exact import assert_evidence, assert_mean, compilations

METHODS = {"brownian-restore": "regenerative", "adaptive-restore": "asymptotic"}


def log_gamma(x, shape):
    return jnp.sum(shape * x - jnp.exp(x))


@pytest.mark.parametrize(
    ("method", "precision"), [("brownian-restore", "float32"), ("adaptive-restore", "float64")], indirect=["precision"]
)
@pytest.mark.slow
def test_a_skewed_target_needs_no_tuning_and_new_data_no_compiling(key, precision, method):
    js.estimate(key, log_gamma, np.zeros(2), args=(np.array([4.0, 4.0]),), method=method)
    with compilations() as names:
        result = js.estimate(key, log_gamma, np.zeros(2), args=(np.array([3.0, 5.0]),), method=method)
    exact = stats.loggamma([3, 5])
    assert_mean(result, exact.mean(), max_stderr=0.012 * exact.std())
    np.testing.assert_allclose(result.sd, exact.std(), rtol=0.03)
    assert (result.method, result.guarantee, names) == (method, METHODS[method], [])
    if method == "brownian-restore":
        assert_evidence(result, np.log(48), max_stderr=0.01)


@pytest.mark.slow
def test_adaptive_restore_gives_the_pump_means(key):
    example = js.examples.get("pumps")
    result = js.estimate(
        key, example.logdensity, example.initial_position, method="adaptive-restore", target_ess=20_000
    )
    assert_mean(result, example.mean, max_stderr=0.01 * flat(example.sd))
    assert np.all(abs(flat(result.mean) - flat(example.mean)) < 0.03 * flat(example.sd))


@pytest.mark.slow
def test_a_kink_is_refused_by_name(key):
    with pytest.raises(ValueError, match=r"kink: its derivative in x\[1\]"):
        js.estimate(key, lambda x: -jnp.sum(x**2) / 2 - abs(x[1]), np.ones(2), method="brownian-restore")
