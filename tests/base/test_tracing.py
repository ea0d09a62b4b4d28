"""A pinned function is a new key whenever anything that it computes with has changed, and only then."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import custom_vmap

import jaxsamplers as js
from jaxsamplers.base.tracing import Model, trace_function
from tests.exact import assert_mean, compilations


class Simulator:
    def __init__(self, reading):
        self.reading = np.float32(reading)

    def residual(self, x):
        return np.asarray(x) - self.reading


def called(function, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")


def with_jvp(rule):
    function = jax.custom_jvp(lambda x: x * x)
    function.defjvps(lambda tangent, _, x: tangent * rule(x))
    return function


def with_vjp(rule):
    function = jax.custom_vjp(lambda x: x * x)
    function.defvjp(lambda x: (x * x, x), lambda x, bar: (bar * rule(x),))
    return function


def with_vmap(rule):
    function = custom_vmap(lambda x: x * x)
    function.def_vmap(lambda _size, _mapped, x: (rule(x), True))
    return function


HIDING = {
    "method": lambda simulator, x: called(simulator.residual, x),
    "closure": lambda simulator, x: called(lambda x: simulator.residual(x), x),
    "partial": lambda simulator, x: called(functools.partial(np.add, simulator.reading), x),
    "in a scan": lambda simulator, x: jax.lax.scan(lambda c, _: (called(simulator.residual, c), c), x, length=2)[0],
    "jvp": lambda simulator, x: with_jvp(lambda x: x * simulator.reading)(x),
    "array in a vjp": lambda simulator, x: with_vjp(lambda x: jnp.sum(x * np.full(3, simulator.reading)))(x),
    "callback in a vjp": lambda simulator, x: with_vjp(lambda x: called(simulator.residual, x))(x),
    "vmap": lambda simulator, x: with_vmap(lambda x: x * simulator.reading)(x),
}


@pytest.mark.parametrize("name", HIDING)
@pytest.mark.parametrize("wrap", [lambda function: function, Model], ids=["function", "model"])
def test_data_that_the_trace_does_not_show_are_part_of_the_key(name, wrap):
    held = types.SimpleNamespace(simulator=Simulator(1))
    function = wrap(lambda x: HIDING[name](held.simulator, x))
    first, again = (trace_function(function, np.float32(0), replayed=True) for _ in range(2))
    held.simulator = Simulator(3)
    assert first == again != trace_function(function, np.float32(0), replayed=True)


def test_the_rules_of_jaxs_own_functions_are_not_traced():
    assert (
        trace_function(lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jax.scipy.special.xlogy(x, x), 1.0).hidden
        is None
    )


@pytest.mark.slow
def test_a_run_and_its_checkpoint_notice_other_data_behind_a_callback(key, tmp_path):
    simulator = Simulator(1)

    def run(**options):
        law = js.distributions.gaussian(2.0, 9.0)
        sampler = js.restore.jump(logdensity, js.kernels.rwm(2.0), law, log_constant=0.0)
        return js.run(key, sampler, num_replicates=4000, **options)

    def logdensity(x):
        return -(called(simulator.residual, x) ** 2) / 2

    assert_mean(run(checkpoint=tmp_path / "run"), 1.0, max_stderr=0.03)
    with compilations() as names:
        assert_mean(run(checkpoint=tmp_path / "run"), 1.0, max_stderr=0.03)
    assert not names
    simulator.reading = np.float32(3)
    with pytest.raises(ValueError, match="callback or custom derivative gave other values"):
        run(checkpoint=tmp_path / "run")
    simulator = Simulator(0)
    assert_mean(run(), 0.0, max_stderr=0.03)
