"""A kernel from elsewhere that is not for the target is refused, or warned of."""

import types
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from tests.exact import assert_mean, slow_but

LAW = js.distributions.gaussian(np.zeros(2), 4.0)


def logdensity(x, centre):
    return -jnp.sum((x - centre) ** 2) / 2


BUILDERS = {
    "restore": lambda kernel: js.restore.jump(logdensity, kernel, LAW, log_constant=0.5, args=(1.0,)),
    "kkt": lambda kernel: js.kkt.hybrid(logdensity, kernel, LAW, log_constant=0.5, args=(1.0,)),
    "atom": lambda kernel: js.perfect.tours(
        js.perfect.artificial_atom(logdensity, kernel, LAW, log_constant=0.5, args=(1.0,))
    ),
}


def chains(kernel):
    region, teleport = js.kkt.level_set(-0.5), js.kernels.rwm(1.0)
    return js.kkt.markov(logdensity, kernel, teleport, region, np.zeros(2), num_steps=9, burn_in=0, args=(1.0,))


@pytest.mark.parametrize("build", [*BUILDERS.values(), chains], ids=[*BUILDERS, "chains"])
def test_a_blackjax_kernel_on_other_data_is_refused_but_one_that_differs_by_a_constant_is_not(build):
    with pytest.raises(ValueError, match="kernel was built on another density"):
        build(blackjax.mala(lambda x: logdensity(x, 1.05), 0.5))
    build(blackjax.mala(lambda x: logdensity(x, 1.0) - 70, 0.5))


@pytest.mark.slow
def test_a_kernel_whose_state_leaves_out_the_prior_is_accepted(key):
    kernel = blackjax.elliptical_slice(lambda x: x.sum(), mean=jnp.zeros(2), cov=jnp.ones(2))
    assert_mean(js.run(key, BUILDERS["restore"](kernel), num_replicates=10_000), 1.0, max_stderr=0.02)


class State(NamedTuple):
    position: Any


def autoregression(centre, sd):
    """It keeps a Gaussian invariant, and its state does not say which."""

    def step(key, state):
        return State(centre + 0.6 * (state.position - centre) + 0.8 * sd * jax.random.normal(key, (2,))), None

    return types.SimpleNamespace(init=State, step=step)


WRONG = [("restore", 1.1, 1.0), ("kkt", 1.0, 1.1), ("atom", 1.1, 1.0)]


@pytest.mark.parametrize(("name", "centre", "sd"), slow_but(WRONG, WRONG[0]))
def test_any_other_kernel_is_judged_by_where_its_tours_end(key, name, centre, sd):
    with pytest.warns(js.ReliabilityWarning, match="does not keep the target invariant"):
        result = js.run(key, BUILDERS[name](autoregression(centre, sd)), num_replicates=40_000)
    assert result.guarantee == "approximate"


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_the_right_kernel_passes_in_a_long_run(key, name):
    result = js.run(key, BUILDERS[name](autoregression(1.0, 1.0)), num_replicates=1_000_000)
    assert_mean(result, 1.0, max_stderr=0.003)
