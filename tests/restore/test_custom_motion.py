import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from tests.exact import MAX_Z, assert_evidence, assert_mean, z_scores

LAW, RESTORE = js.distributions, js.restore
BETA = js.examples.get("transformed-beta").logdensity
MOMENTS = [0, (np.pi**2 - 6) / 3]
WIDE = LAW.gaussian(0.3, 2.0)


def moments(x):
    return jnp.stack([x, x**2])


def transition(key, x, time):
    """dY = tanh(Y) dt + dB is Brownian motion with a random drift of 1 or -1. This form of it is NaN at time 0."""
    coin, noise = jax.random.split(key)
    sign = jnp.where(jax.random.bernoulli(coin, jax.nn.sigmoid(2 * x)), 1.0, -1.0)
    return x + time * (sign + jax.random.normal(noise) / jnp.sqrt(time))


TANH = RESTORE.custom_dynamics(jnp.tanh, transition)  # κ̃ lies between -1.5 and 4


def minimal(dynamics=TANH):
    return RESTORE.minimal(BETA, WIDE, log_constant=1.3, rate_bound=4.0, dynamics=dynamics)


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True)
def test_a_nonlinear_drift_gives_exact_moments_and_evidence(key, precision):
    result = js.run(key, minimal(), num_replicates=100_000, fn=moments)
    assert_mean(result, MOMENTS, max_stderr=0.01)
    assert_evidence(result, 0.0, max_stderr=0.005)
    assert (result.method, result.guarantee) == ("diffusion-restore", "regenerative")


@pytest.mark.slow
def test_another_drifts_transition_fails_the_same_test_and_is_reported(key):
    dynamics = RESTORE.custom_dynamics(lambda x: 0.7 * jnp.tanh(x), transition)
    with pytest.warns(js.ReliabilityWarning, match="transition of dynamics is exact for its drift"):
        result = js.run(key, minimal(dynamics), num_replicates=100_000, fn=moments)
    assert result.guarantee == "approximate"
    assert z_scores(result, MOMENTS)[1] > 2 * MAX_Z


@pytest.mark.slow
@pytest.mark.parametrize("form", ["chain", "population"])
def test_it_drives_adaptive_restore(key, form):
    if form == "chain":
        options = {"addition_bound": 1.5, "dominance_time": 1.0, "burn_in": 2000.0, "duration": 2000.0}
        sampler = RESTORE.adaptive(BETA, WIDE, rate_bound=4.0, capacity=4096, dynamics=TANH, **options)
    else:
        options = {"burn_in": 300.0, "duration": 100.0, "num_chains": 32, "capacity": 512}
        sampler = RESTORE.adaptive_population(BETA, WIDE, rate_bound=4.0, dynamics=TANH, **options)
    assert_mean(js.run(key, sampler, num_replicates=32, fn=moments), MOMENTS, max_stderr=0.03)


def test_partial_rate_is_the_adjoint_for_a_drift_that_is_no_gradient(x64):
    scale, point = np.tril(np.cos(np.arange(9.0)).reshape(3, 3)), np.sin(np.arange(1.0, 4.0))

    def nest(x):
        return {"a": x[0], "b": x[1:]}

    def logdensity(at):
        return at["a"] * at["b"][0] - jnp.sum(jnp.cosh(at["b"])) - at["a"] ** 4

    def drift(at):
        return {"a": at["a"] * at["b"][1], "b": jnp.sin(at["b"][::-1] + at["a"]) - at["b"] ** 3}

    def density(x):
        return jnp.exp(logdensity(nest(x)))

    @jax.jit
    def both(x):
        spread = jnp.trace(scale.T @ jax.hessian(density)(x) @ scale) / 2
        outflow = jnp.trace(jax.jacrev(lambda y: jnp.hstack(jax.tree.leaves(drift(nest(y)))) * density(y))(x))
        dynamics = RESTORE.custom_dynamics(drift, lambda key, at, time: at, scale=scale)
        return (spread - outflow) / density(x), RESTORE.partial_rate(logdensity, nest(x), dynamics=dynamics)

    np.testing.assert_allclose(*both(point), rtol=1e-10)


def opaque(x):
    return jax.pure_callback(np.tanh, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"drift": 1.0}, TypeError, "drift must be a function"),
        ({"drift": lambda x: jnp.ones(2)}, ValueError, "drift must return a value with the structure"),
        ({"drift": np.tanh}, TypeError, "drift cannot be traced"),
        ({"drift": opaque}, TypeError, "needs its divergence"),
        ({"transition": lambda key, x, time: (x, time)}, ValueError, "transition must return"),
        ({"scale": np.ones(2)}, ValueError, "1 coordinates"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        minimal(RESTORE.custom_dynamics(**{"drift": jnp.tanh, "transition": transition} | change))
