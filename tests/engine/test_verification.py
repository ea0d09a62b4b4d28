"""A fault in the batched, optimised evaluation of a target is mended or named, and rounding is not taken for one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.base.trees import as_float
from jaxsamplers.engine import verification
from jaxsamplers.engine.vectorise import replay
from jaxsamplers.targets.target import make_target
from tests.exact import assert_mean, slow_but

LAW = js.distributions.gaussian(np.zeros(2))


def paths(key, logdensity):
    sampler = js.pdmp.sampler(logdensity, js.pdmp.zigzag(), LAW, duration=50, burn_in=10)
    return js.run(key, sampler, num_replicates=128)


RUNS = {"paths": paths, "estimate": lambda key, p: js.estimate(key, p, np.zeros(2), target_ess=2000)}


@pytest.mark.parametrize("name", slow_but(list(RUNS), "paths"))
def test_a_fault_of_the_rewrites_is_mended(key, name, monkeypatch):
    apply = replay._apply

    def faulty(step, lanes):
        return [2 * result if step.name == "tanh" else result for result in apply(step, lanes)]

    monkeypatch.setattr(replay, "_apply", faulty)
    result = RUNS[name](key, lambda x: -jnp.sum((x - jnp.tanh(0 * x + 1)) ** 2) / 2)
    assert_mean(result, np.tanh(1), max_stderr=0.04)
    assert verification.NOTE in result.notes


@pytest.mark.parametrize("error", [0.0, 0.05])
def test_a_small_error_in_one_small_derivative_is_seen(error, x64):
    scales = np.geomspace(1e-2, 1e4, 50)
    target = make_target(lambda x: -jnp.sum(scales * x**2) / 2, np.zeros(50))

    def evaluator(at):
        factors = 1 + error * (np.arange(50) == 3) * (not at.function.unoptimised)
        return lambda rows: (-(rows**2) @ scales / 2, -rows * scales * factors)

    points = verification.around(target, np.ones(50))
    assert verification.verified(target, points, evaluator).function.unoptimised == (error > 0)


def test_a_callback_that_mixes_the_lanes_is_named(key):
    @jax.custom_jvp
    def centred(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: np.asarray(x) - 9 * np.mean(x), shape, x, vmap_method="expand_dims")

    centred.defjvps(lambda tangent, *_: tangent - 9 * tangent.mean())
    with pytest.raises(ValueError, match=r"changes under jax.vmap: its (value|derivative)"):
        paths(key, lambda x: -jnp.sum(centred(x) ** 2) / 2)


TIMES = np.linspace(0, 1, 500) + 3e4
ROUGH = {
    "cancelling": lambda x: jnp.sum((x[0] * TIMES + x[1]) ** 2 - TIMES**2 * x[0] ** 2 - 2 * x[0] * x[1] * TIMES),
    "overflowing": lambda x: jnp.sum(300 * x[0] * np.linspace(0, 1, 99) - jnp.exp(300 * x[1] * np.linspace(0, 1, 99))),
    "chaotic": lambda x: jax.lax.scan(lambda c, _: (3.9 * c - 3.9 * c * c, c), jax.nn.sigmoid(x[0]), length=90)[0],
    "bounded": lambda x: jnp.log(x[0]) + jnp.sqrt(x[1]),
}


@pytest.mark.parametrize("name", slow_but(list(ROUGH), "cancelling"))
def test_rounding_is_no_fault(name, precision):
    target = make_target(ROUGH[name], as_float(np.zeros(2)))
    points = verification.around(target, np.full(2, 0.1))
    assert verification.verified(target, points, lambda at: functools.partial(verification._batched, at)) is target
