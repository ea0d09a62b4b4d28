"""The methods that go by derivatives alone refuse a target that its derivatives do not describe."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsamplers as js
from jaxsamplers.targets import gaps

LAW = js.distributions.gaussian(np.zeros(2))


@given(st.integers(0, 2**32 - 1), st.floats(1e-3, 1e3), st.floats(-30, 30), st.floats(0.05, 5), st.integers(0, 8))
def test_jumps_and_wrong_gradients_are_told_from_kinks_poles_and_rounding(seed, unit, offset, size, digits):
    points = unit * (offset + np.random.default_rng(seed).standard_t(3, (gaps.POINTS, 3)))

    def found(value=np.zeros_like, slope=np.zeros_like, cancelled=0.0):
        def evaluate(rows):
            standard = rows.astype(np.float32) / np.float32(unit) - np.float32(offset)
            values = value(standard[:, 0]) - np.sum(standard**2, axis=1) / 2
            values = values + np.float32(cancelled) - np.float32(cancelled)
            return values.astype(float), (slope(standard) * [1, 0, 0] - standard) / unit

        return gaps.find_gaps(evaluate, points)

    assert found(lambda x: size * (x > 1)) == (pytest.approx(size, rel=0.02), 0)
    wrong = found(lambda x: size * x)
    assert wrong.jump == 0
    assert size / 2 < wrong.drift < 3 * size
    assert found(lambda x: -size * abs(x), lambda x: -size * np.sign(x)) == (0, 0)
    assert found(lambda x: size * np.log(abs(x)), lambda x: size / x) == (0, 0)
    assert found(cancelled=10.0**digits) == (0, 0)


def stepped(x):
    return -x @ x / 2 - 0.1 * (x[0] > 0.5)


def stopped(x):
    return -x @ x / 2 + 0.3 * jax.lax.stop_gradient(x[0])


FAULTS = pytest.mark.parametrize(("logdensity", "words"), [(stepped, "a jump of 0.1,"), (stopped, "disagrees")])
BUILDERS = {
    "diffusion": lambda p: js.restore.diffusion(p, LAW, log_constant=3.0, rate_bound=50.0),
    "population": lambda p: js.restore.adaptive_population(p, LAW, rate_bound=9.0, burn_in=1.0, duration=1.0),
    "process": lambda p: js.pdmp.sampler(p, js.pdmp.zigzag(bound=js.pdmp.hessian_bound(1.0)), LAW, duration=1.0),
    "pair": lambda p: js.unbiased.coupled_pdmp(p, js.pdmp.bouncy_particle(), LAW, js.unbiased.crg(1, lag=1.0)),
}


@FAULTS
@pytest.mark.parametrize("builder", BUILDERS)
def test_builders_refuse(builder, logdensity, words, precision):
    with pytest.raises(ValueError, match=words):
        BUILDERS[builder](logdensity)


@FAULTS
@pytest.mark.parametrize("method", ["adaptive-restore", "coupled-bps"])
@pytest.mark.slow
def test_recipes_refuse(key, method, logdensity, words):
    with pytest.raises(ValueError, match=words):
        js.estimate(key, logdensity, np.zeros(2), method=method)
