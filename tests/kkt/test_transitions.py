"""The simulated transitions against the exact kernels. No test of moments can tell these from some wrong ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxsamplers as js
from jaxsamplers import kkt
from jaxsamplers.engine.vectorise.demand import on_demand
from tests.exact import MAX_Z
from tests.kkt import finite
from tests.kkt.finite import HARD, PI, SIZE, SOFT, Matrix, Ring, count_transitions, largest_z, metropolis, ring

STEPS = 200_000
BASE = metropolis(PI, ring(1))


def states_of(key, sampler):
    positions, teleported = kkt.record(key, sampler, num_steps=STEPS)
    return positions.astype(int), teleported


def markov(kernel, teleport, alpha):
    def region(x):
        return finite.lookup(alpha, x)

    return kkt.markov(finite.logdensity, kernel, teleport, region, 0.0, anchors=1.0, num_steps=10, burn_in=5)


@pytest.mark.parametrize(
    ("kernels", "alpha"),
    [("phased", HARD), ("phased", SOFT), ("foreign base", SOFT), ("restricted", SOFT)],
    ids=lambda value: value if isinstance(value, str) else "set" if value is HARD else "soft",
)
@pytest.mark.slow
def test_pairs_follow_the_exact_kernel_and_not_the_one_restarted_from_the_candidate(key, kernels, alpha):
    teleport = metropolis(alpha * PI, ring(2))
    if kernels == "restricted":
        whole = metropolis(PI, ring(2))
        given_teleport = kkt.restrict(finite.logdensity, Matrix.of(whole), lambda x: finite.lookup(alpha, x))
        teleport = metropolis(alpha * PI, whole)
    else:
        given_teleport = Ring(2.0)
    y, teleported = states_of(key, markov(Ring(1.0) if kernels == "phased" else Matrix.of(BASE), given_teleport, alpha))
    z = np.append(y, 1)[np.maximum.accumulate(np.where(teleported, np.arange(STEPS), -1))]
    counts = count_transitions(y * SIZE + z, SIZE**2)
    right, wrong = (finite.pair_kernel(BASE, teleport, alpha, flag).reshape(counts.shape) for flag in (False, True))
    assert largest_z(counts, right) < MAX_Z
    assert largest_z(counts, wrong) > 5 * MAX_Z


@pytest.mark.parametrize("kernel", [Ring(1.0), Matrix.of(BASE)], ids=["phased", "foreign"])
@pytest.mark.slow
def test_hybrid_follows_the_exact_kernel(key, kernel):
    law = js.distributions.custom(
        lambda key: jnp.floor(SIZE * jax.random.uniform(key)), lambda x: -np.log(SIZE) + 0 * x
    )
    alpha = np.minimum(1, 1 / SIZE / PI)
    y, _ = states_of(key, kkt.hybrid(finite.logdensity, kernel, law, log_constant=0.0))
    right, unaccepted = (
        BASE * (1 - alpha) + np.outer(BASE @ alpha, landing / landing.sum()) for landing in (alpha * PI, np.ones(SIZE))
    )
    assert largest_z(count_transitions(y, SIZE), right) < MAX_Z
    assert largest_z(count_transitions(y, SIZE), unaccepted) > 5 * MAX_Z


def test_metropolis_hastings_is_teleportation_around_a_kernel_that_stands_still(key):
    proposal = 0.7 * np.roll(np.eye(SIZE), 1, axis=1) + 0.3 * np.roll(np.eye(SIZE), -1, axis=1)
    exact = metropolis(PI, proposal)
    moves = exact - np.diag(np.diag(exact))
    alpha = moves.sum(axis=1)
    y, _ = states_of(key, markov(Matrix.of(np.eye(SIZE)), Matrix.of(moves / alpha[:, None]), alpha))
    assert largest_z(count_transitions(y[np.argmax(y != 0) :], SIZE), exact) < MAX_Z


CALLS = []


def _double(x, shared):
    jax.debug.callback(lambda x: CALLS.append(int(x)), x)
    return 2 * x + shared


_mapped = jax.jit(jax.vmap(lambda needed, x, shared: on_demand(needed, _double, (x, shared), -x), (0, 0, None)))


@given(arrays(bool, 21), st.integers(-5, 5))
def test_a_branch_runs_only_in_the_lanes_that_need_it(needed, shared):
    CALLS.clear()
    lanes = np.arange(21)
    np.testing.assert_array_equal(_mapped(needed, lanes, shared), np.where(needed, 2 * lanes + shared, -lanes))
    jax.effects_barrier()
    assert set(CALLS) == set(lanes[needed])
    assert len(CALLS) < needed.sum() + 3
