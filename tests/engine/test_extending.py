"""What a researcher needs of `run`: data in `fn`, each replicate's own estimate, discrete states, and clear errors."""

import itertools
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from jaxsamplers.base.trees import pytree_dataclass
from jaxsamplers.engine.sampler import Info, Sampler, Verdict
from tests.exact import MAX_Z, assert_evidence, assert_mean, assert_sample_mean, compilations, slow_but

BOTH = pytest.mark.parametrize("precision", slow_but(["float32", "float64"], "float32"), indirect=True)


def joint(x, theta):
    """The log evidence is -theta² / 4, but for a constant."""
    return -((x - theta) ** 2 + x**2) / 2


def score(theta, x):
    return {"score": jax.grad(joint, 1)(x, theta)}


def tours(theta):
    law = js.distributions.gaussian(0.0, 4.0)
    return js.restore.jump(joint, js.kernels.rwm(1.5), law, log_constant=-1.0, args=(theta,))


@BOTH
def test_new_data_in_fn_compile_nothing_and_replicates_add_up(key, precision, tmp_path):
    def gradient(theta, **options):
        fn = jax.tree_util.Partial(score, theta)
        return js.run(key, tours(theta), fn=fn, **{"num_replicates": 5000, "keep_replicates": True} | options)

    assert_mean(gradient(1.0), -0.5, max_stderr=0.02)
    with compilations() as names:
        result = gradient(-2.0, num_replicates=120_000)
    assert not names
    assert_mean(result, 1.0, max_stderr=0.01)
    result.save(tmp_path / "result")
    kept = js.load(tmp_path / "result").diagnostics
    means, weights = kept["replicate_means"]["score"], kept["replicate_weights"]
    assert len(weights) == 120_000
    np.testing.assert_allclose(np.nansum(means * weights) / weights.sum(), result.mean["score"], rtol=1e-4)
    error = np.sqrt(np.nansum((weights * (means - result.mean["score"])) ** 2)) / weights.sum()
    np.testing.assert_allclose(error, result.stderr["score"], rtol=1e-3)


@pytest.mark.slow
def test_kept_replicates_are_unbiased_one_by_one_and_survive_a_checkpoint(key, tmp_path):
    start = js.distributions.gaussian(3.0)
    pairs = js.unbiased.coupled_mcmc(joint, js.kernels.rwm(1.5), start, k=5, m=20, lag=5, args=(2.0,))
    js.run(key, pairs, num_replicates=1000, keep_replicates=True, checkpoint=tmp_path / "run")
    resumed, whole = (
        js.run(key, pairs, num_replicates=4000, keep_replicates=True, checkpoint=path).diagnostics["replicate_means"]
        for path in (tmp_path / "run", None)
    )
    assert_sample_mean(resumed, 1.0, max_stderr=0.03)
    np.testing.assert_allclose(resumed, whole, atol=1e-4)
    with pytest.raises(ValueError, match="keep_replicates"):
        js.run(key, pairs, num_replicates=4000, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("transform", [jax.jit, lambda call: lambda key: jax.vmap(call)(key[None])])
def test_run_and_record_refuse_a_transformation(key, transform):
    sampler = tours(1.0)
    calls = [lambda key: js.run(key, sampler, num_replicates=9), lambda key: js.restore.record(key, sampler)]
    for call in (*calls, lambda key: js.kkt.record(key, sampler, num_steps=9)):
        with pytest.raises(TypeError, match="outside jit, vmap and grad"):
            transform(call)(key)


@pytree_dataclass
class ThreePoints(Sampler):
    def init(self, key):
        return jnp.zeros(())

    def step(self, key, state):
        return state, Info(jnp.arange(3.0), jnp.array([0.2, 0.0, 0.6]), True)

    def conclude(self, harvest):
        return Verdict("three points", "exact")


def test_a_step_of_several_points_offers_each_to_the_draws_by_its_weight(key):
    draws = js.run(key, ThreePoints(), num_replicates=20_000).draws
    assert not np.any(draws == 1)
    assert abs(np.mean(draws == 0) - 0.25) < MAX_Z * np.sqrt(0.25 * 0.75 / len(draws))


class State(NamedTuple):
    position: Any


COUNTS = np.array([0.0, 0.7, -0.4])


def spins(at):
    up = 2 * at["up"] - 1
    return 0.5 * jnp.sum(up * jnp.roll(up, 1)) + 0.3 * up[at["site"]] + jnp.asarray(COUNTS.copy())[at["site"]]


def uniform(key):
    return {
        "site": jax.random.randint(jax.random.fold_in(key, 1), (), 0, 3),
        "up": jax.random.bernoulli(key, shape=(3,)),
    }


def metropolis(key, state):
    first, second = jax.random.split(key)
    proposal = uniform(first)
    proposal["up"] = state.position["up"] ^ proposal["up"]  # this needs booleans, as the indexing needs integers
    moves = jnp.log(jax.random.uniform(second)) < spins(proposal) - spins(state.position)
    return State(jax.tree.map(lambda new, old: jnp.where(moves, new, old), proposal, state.position)), None


def chains(kernel, _law):
    region, start = js.kkt.level_set(0.5), {"site": np.int32(0), "up": np.array([True, False, True])}
    return js.kkt.markov(
        spins, kernel, js.kkt.restrict(spins, kernel, region), region, start, num_steps=600, burn_in=300
    )


BUILDERS = {
    "restore": lambda kernel, law: js.restore.jump(spins, kernel, law, log_constant=3.0),
    "kkt": lambda kernel, law: js.kkt.hybrid(spins, kernel, law, log_constant=3.0),
    "atom": lambda kernel, law: js.perfect.tours(js.perfect.artificial_atom(spins, kernel, law, log_constant=3.0)),
    "chains": chains,
}
CASES = [*itertools.product(BUILDERS, ["float32"]), ("restore", "float64")]


@pytest.mark.parametrize(("name", "precision"), CASES, indirect=["precision"])
@pytest.mark.slow
def test_your_own_kernel_may_move_integers_and_booleans(key, name, precision):
    rows = np.array(list(itertools.product(range(3), *[range(2)] * 3)))
    heights = np.array(jax.jit(jax.vmap(spins))({"site": rows[:, 0], "up": rows[:, 1:] > 0}))
    law = js.distributions.custom(uniform, lambda at: 0.0 * at["site"] - np.log(24))
    sampler = BUILDERS[name](types.SimpleNamespace(init=State, step=metropolis), law)
    result = js.run(key, sampler, num_replicates=64 if name == "chains" else 20_000)
    assert_mean(result, special.softmax(heights) @ rows, max_stderr=0.015)
    assert (result.draws["site"].dtype.kind, result.draws["up"].dtype.kind) == ("i", "b")
    if name != "chains":
        assert_evidence(result, special.logsumexp(heights), max_stderr=0.02)
