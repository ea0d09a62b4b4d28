"""What data could lose on the way in. Every builder takes them through `with_args`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.targets.target import logdensities_at, make_target

LAW = js.distributions.gaussian(0.0)
BUILDERS = {
    "jump": lambda f, args: js.restore.jump(f, js.kernels.rwm(1.0), LAW, log_constant=0.0, args=args),
    "rejection": lambda f, args: js.restore.rejection(f, LAW, log_constant=0.0, args=args),
    "coupled": lambda f, args: js.unbiased.coupled_mcmc(f, js.kernels.rwm(1.0), LAW, k=1, m=2, args=args),
}


def misfit(x, readings):
    return -((readings - x) ** 2).sum()


@pytest.mark.parametrize("name", BUILDERS)
def test_losses_are_named(name):
    with pytest.raises(ValueError, match="mask"):
        BUILDERS[name](misfit, (np.ma.masked_equal([1.0, -999.0], -999.0),))
    with pytest.raises(ValueError, match="int32"):
        BUILDERS[name](misfit, (np.array([2**40]),))
    with pytest.warns(js.ReliabilityWarning, match="differences") as caught:
        BUILDERS[name](misfit, (1.7e9 + 60.0 * np.arange(10**5),))
    assert (caught[0].message.code, caught[0].filename) == ("rounding", __file__)


@pytest.mark.parametrize(
    "readings",
    [
        np.linspace(0, 1, 10**6),
        np.random.default_rng(0).lognormal(18, 1, 1000),
        np.array([0.1 + 0.2, 0.3]),
        np.array([np.nan, np.inf, 1.0]),
        np.ma.masked_equal([1.0, 2.0], 0.0),
        np.array([2**31 - 1]),
    ],
)
def test_ordinary_data_pass_in_silence(readings):
    np.testing.assert_allclose(make_target(misfit, 0.0, (readings,)).args[0], readings, rtol=1e-6)


def test_a_table_is_a_matrix_or_its_columns():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": [1.0, 2.0], "b": [3.0, 5.0]})
    assert make_target(lambda x, data: misfit(x, data[:, 1]), 0.0, (frame,)).raw(np.zeros(1)) == -34
    labelled = frame.assign(town=["Ayr", "Ely"])
    assert make_target(lambda x, data: misfit(x, data["b"]), 0.0, (labelled,)).raw(np.zeros(1)) == -34
    with pytest.raises(TypeError, match="to_numpy"):
        make_target(lambda x, data: misfit(x, data["town"]), 0.0, (labelled,))


def test_an_array_that_a_function_closes_over_is_read_afresh():
    """JAX would hand back its first conversion, after the array has changed and under another precision."""
    readings = np.array([1 + 1e-12, 2.0])

    def at_zero():
        return logdensities_at(
            make_target(lambda x: jnp.sum((x - readings) * np.array([1.0, -0.5])), 0.0), np.zeros((1, 1))
        )[0]

    assert at_zero() == 0
    with jax.enable_x64(True):
        assert at_zero() == pytest.approx(-1e-12, rel=1e-3, abs=0)
    readings[0] = 5
    assert at_zero() == -4
