import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from tests.exact import assert_evidence, assert_mean, compilations


def two_modes(x, centre):
    """Weights 0.3 and 0.7 and widths 0.5 and 1, at minus and plus `centre`."""
    return jnp.logaddexp(
        math.log(0.3 / 0.25) - 2 * jnp.sum((x + centre) ** 2), math.log(0.7) - jnp.sum((x - centre) ** 2) / 2
    )


@pytest.mark.slow
def test_estimate_weighs_the_modes_and_new_data_compile_nothing(key):
    def check(centre):
        result = js.estimate(key, two_modes, np.ones(2), args=(centre,), method="kkt")
        assert_mean(result, 0.4 * centre, max_stderr=0.012 * centre)
        assert_evidence(result, math.log(2 * math.pi), max_stderr=0.01)
        assert (result.method, result.guarantee) == ("kkt", "regenerative")

    check(np.array([4.0, 4.0]))
    with compilations() as compiled:
        check(np.array([6.0, 3.0]))
    assert not compiled
