"""A user's own method on the engine. The coupled Gibbs sampler is the one in the docs, read from its page."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from tests.exact import MAX_Z, assert_evidence, assert_mean, compilations, slow_but, z_scores
from tests.processes import ROOT


@functools.cache
def gibbs():
    """The `init` and `step` of the page's first block."""
    page, names = (ROOT / "docs/extending.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names["init"], names["step"]


def moments(x):
    return jnp.array([x[0], x[1] ** 2, x[0] * x[1]])


@pytest.mark.parametrize("precision", slow_but(["float32", "float64"], "float32"), indirect=True)
def test_coupled_gibbs_is_unbiased_from_a_far_start_and_new_data_compile_nothing(key, precision):
    def run(rho):
        sampler = js.custom_sampler(*gibbs(), guarantee="unbiased", args=(rho,))
        return js.run(key, sampler, num_replicates=40_000, fn=moments, num_draws=0)

    result = run(0.8)
    assert_mean(result, np.array([0.0, 1.0, 0.8]), max_stderr=0.02)
    assert (result.method, result.guarantee, result.log_evidence) == ("custom", "unbiased", None)
    assert result.diagnostics["meeting_time"].shape == (40_000,)
    with compilations() as names:
        assert_mean(run(-0.5), np.array([0.0, 1.0, -0.5]), max_stderr=0.02)
    assert not names


@pytest.mark.slow
def test_without_its_correction_the_same_sampler_is_seen_to_be_biased(key):
    init, step = gibbs()

    def first_chain_alone(key, state, rho):
        state, info = step(key, state, rho)
        return state, info | {"weight": jnp.array([info["weight"].sum(), 0.0])}

    result = js.run(key, js.custom_sampler(init, first_chain_alone, args=(0.8,)), num_replicates=40_000, fn=moments)
    assert z_scores(result, np.array([0.0, 1.0, 0.8])).max() > 2 * MAX_Z


@pytest.mark.parametrize("precision", slow_but(["float32", "float64"]), indirect=True)
def test_weights_give_the_evidence_and_the_draws_and_survive_a_checkpoint(key, precision, tmp_path):
    def step(key, x):  # from a whole-number start, one draw of N(0, 1) weighted towards exp(-(x - 1)²)
        x = x + jax.random.normal(key)
        return x, {"position": {"x": x}, "weight": jnp.exp(x**2 / 2 - (x - 1) ** 2), "done": True}

    sampler = js.custom_sampler(lambda key: 0, step, log_constant=np.log(2 * np.pi) / 2)
    for count in (20_000, 100_000):
        result = js.run(key, sampler, num_replicates=count, checkpoint=tmp_path / "run")
    assert_mean(result, 1.0, max_stderr=0.005)
    assert_evidence(result, np.log(np.pi) / 2, max_stderr=0.005)
    assert abs(result.draws["x"].mean() - 1) < MAX_Z * np.sqrt(0.5 / 4000)


@pytest.mark.slow
def test_a_weight_that_is_nan_is_an_error(key):
    sampler = js.custom_sampler(jax.random.normal, lambda _, x: (x, {"position": x, "weight": x**0.5, "done": True}))
    with pytest.raises(js.SamplingError, match="weight that is NaN"):
        js.run(key, sampler, num_replicates=100)


GOOD = {"position": 0.0, "weight": 1.0, "done": True}


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (0.0, "the next state, and a dict"),
        ((np.zeros(2), GOOD), "structure and shapes"),
        ((0.0, {"position": 0.0, "weights": 1.0, "done": True}), 'no "weight"'),
        ((0.0, GOOD | {"done": 1}), "must be a boolean"),
        ((0.0, GOOD | {"weight": np.ones(2)}), "leading axis"),
        ((0.0, GOOD | {"path": np.ones(2)}), '"path" that step returns must be one real number'),
    ],
)
def test_a_step_of_the_wrong_form_is_refused(returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.custom_sampler(lambda key: 0.0, lambda key, state: returned)
