"""Lanes within a device's memory, and what the engine does about JAX's settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.engine import host_loop, lanes
from jaxsamplers.engine.hardware import devices, memory
from jaxsamplers.engine.lanes import Job
from tests.exact import assert_mean
from tests.processes import assert_same_answer


def tours(logdensity):
    return js.restore.jump(
        logdensity, js.kernels.mala(0.7), js.distributions.gaussian(np.zeros(2), 2.0), log_constant=0.0
    )


def standard(x):
    return -jnp.sum(x**2) / 2


def recursion(x):
    """Its gradient keeps 20 MB or more."""
    return jax.lax.scan(lambda state, _: (jnp.tanh(state * x[0]), None), jnp.ones(1000), length=5000)[0].sum()


def test_lanes_are_sized_by_what_the_gradient_keeps(monkeypatch):
    job, team = Job(tours(recursion), None), devices.choose(None)
    assert 2 <= host_loop.default_lanes(job, 10_000, team) <= 16
    monkeypatch.setattr(memory, "_limits", lambda device: (5e6, 1e7))
    with pytest.raises(js.SamplingError, match="One lane needs"):
        host_loop.default_lanes(job, 10_000, team)


@pytest.fixture
def room_for_eight(monkeypatch):
    advance = devices.Devices.advance

    def cramped(self, job, control, pool):
        if len(pool.lanes.current.running) > 8:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return advance(self, job, control, pool)

    monkeypatch.setattr(devices.Devices, "advance", cramped)


@pytest.mark.usefixtures("room_for_eight")
def test_a_run_out_of_memory_goes_on_with_fewer_lanes(key):
    assert_same_answer(*(js.run(key, tours(standard), num_replicates=2000, lanes=count) for count in (32, 8)))


@pytest.mark.slow
@pytest.mark.usefixtures("room_for_eight")
def test_so_does_tuning_and_under_strict_promotion(key):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_mean(js.estimate(key, standard, np.zeros(2)), [0, 0], max_stderr=0.014)


def test_builders_and_runs_work_under_strict_promotion(key):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert_mean(js.run(key, tours(standard), num_replicates=2000, lanes=8), [0, 0], max_stderr=0.05)


@pytest.mark.parametrize(("chosen", "found"), [(None, "HIGHEST"), ("high", "HIGH")])
def test_a_users_products_have_full_precision_unless_another_is_chosen(chosen, found):
    with jax.default_matmul_precision(chosen):
        job = Job(tours(lambda x: standard(np.ones((7, 2)) @ x)), None)
        products = [line for line in jax.jit(lanes.specimen).lower(job).as_text().splitlines() if "dot_general" in line]
    ours = [line for line in products if "7x" in line]
    assert ours
    assert all(f"[{found}, {found}]" in line for line in ours)
