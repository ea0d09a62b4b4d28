import dataclasses

import blackjax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsamplers as js
from jaxsamplers.unbiased.estimators import corrections
from jaxsamplers.unbiased.meetings import tail_warnings
from tests.exact import MAX_Z, assert_mean, slow_but, z_scores
from tests.pdmp.targets import EXACT, SCALE, log_gamma, start

KERNELS = {
    "rwm": lambda: js.kernels.rwm(1.5, scale=SCALE),
    "mala": lambda: js.kernels.mala(0.9, scale=SCALE),
    "hmc": lambda: js.kernels.hmc(0.4, 3, scale=SCALE, jitter=0.5),
}


def from_afar(kernel, **options):
    return js.unbiased.coupled_mcmc(log_gamma, KERNELS[kernel](), start(10), **options)


@pytest.mark.parametrize("kernel", slow_but(KERNELS, "mala"))
def test_a_far_start_biases_the_plain_average_and_not_the_estimator(key, precision, kernel):
    sampler = from_afar(kernel, k=2, m=30, lag=5)
    count = 100_000 if kernel == "rwm" else 20_000
    result = js.run(key, sampler, num_replicates=count, num_draws=0)
    assert_mean(result, EXACT.mean(), max_stderr=0.03)
    assert (result.method, result.guarantee) == (f"coupled-{kernel}", "unbiased")
    assert result.diagnostics["meeting_times"].shape == (count,)
    uncorrected = js.run(key, dataclasses.replace(sampler, debias=np.bool_(False)), num_replicates=20_000, num_draws=0)
    assert np.all(abs(uncorrected.mean - EXACT.mean()) > 10 * result.stderr)
    assert z_scores(uncorrected, EXACT.mean()).min() > 10


@given(st.integers(0, 6), st.integers(0, 9), st.integers(1, 5))
def test_corrections_count_the_terms_of_the_telescoping_sums(k, more, lag):
    expected = [sum(t > s and (t - s) % lag == 0 for s in range(k, k + more + 1)) for t in range(30)]
    assert corrections(np.arange(30), k, k + more, lag).tolist() == expected


def exact_distances(times):
    """From N(0, 1), of a random walk with steps of 1.5 that starts from N(6, 1), by its transitions on a grid."""
    grid, width = np.linspace(-8, 14, 551, retstep=True)
    target, law = stats.norm.pdf(grid) * width, stats.norm.pdf(grid, 6) * width
    moves = stats.norm.pdf(grid, grid[:, None], 1.5) * width * np.minimum(1, target / target[:, None])
    moves += np.diag(1 - moves.sum(axis=1))
    return np.array([abs(law @ np.linalg.matrix_power(moves, time) - target).sum() / 2 for time in times])


@pytest.mark.slow
def test_the_total_variation_bound_is_just_above_the_exact_distance(key):
    """With a lag so long that the first chain has converged, the bound is the share of pairs still apart."""
    count, times = 40_000, [4, 8, 12, 16, 20]
    law = js.distributions.gaussian(6.0)
    sampler = js.unbiased.coupled_mcmc(lambda x: -(x**2) / 2, js.kernels.rwm(1.5), law, k=50, m=50, lag=50)
    pairs = js.run(key, sampler, num_replicates=count, num_draws=0)
    bounds, distances = js.unbiased.total_variation_bound(pairs, times), exact_distances(times)
    assert np.all(bounds > distances - MAX_Z * np.sqrt(distances * (1 - distances) / count))
    # No theorem makes it tight, but for this coupling it is less than one iteration behind.
    assert np.all(bounds < exact_distances(np.subtract(times, 1)))
    k, m = js.unbiased.choose_k_and_m(pairs)
    assert np.mean(pairs.diagnostics["meeting_times"] <= k) >= 0.9 > np.mean(pairs.diagnostics["meeting_times"] < k)
    assert m == 10 * k


@given(st.lists(st.integers(0, 12), min_size=1, max_size=5), st.integers(0, 12), st.integers(1, 4))
def test_the_total_variation_bound_counts_the_lags_at_which_a_pair_is_apart(meetings, time, lag):
    meetings = [*meetings, *[0] * 20]  # which keeps the bound from its cut-off at 1
    apart = np.mean([len(range(time, meeting, lag)) for meeting in meetings])
    assert js.unbiased.total_variation_bound(meetings, time, lag=lag) == pytest.approx(min(apart, 1))


def test_only_a_heavy_tail_of_meeting_times_is_warned_of():
    ranks = (np.arange(5000) + 0.5) / 5000
    assert not tail_warnings(-5 * np.log(ranks), 12, 1, "")
    assert "heavy tail" in tail_warnings(ranks**-1.0, 10, 1, "")[0]


def test_recorded_chains_stay_together(key):
    first, second, lag, met = js.unbiased.record(key, from_afar("rwm", k=0, m=200, lag=3))
    same = np.all(first.positions[lag:] == second.positions, axis=1)
    assert np.array_equal(same, second.times >= met)
    assert first.times[-1] == 200


def test_a_pair_that_has_not_met_by_the_cap_is_an_error(key):
    with pytest.raises(js.SamplingError, match="did not meet"):
        js.run(key, from_afar("hmc", k=0, m=0), num_replicates=256, max_steps=6)


def test_divergences_are_reported(key):
    sampler = dataclasses.replace(from_afar("hmc", k=20, m=40), kernel=js.kernels.hmc(2.0, 3, scale=SCALE, jitter=0.9))
    with pytest.warns(js.ReliabilityWarning) as caught:
        js.run(key, sampler, num_replicates=256)
    assert any("diverged" in str(warning.message) for warning in caught)


def test_a_start_outside_the_support_is_an_error(key):
    with pytest.raises(js.SamplingError, match="initial law"):
        js.run(key, js.unbiased.coupled_mcmc(log_gamma, KERNELS["hmc"](), start(-2000), k=1, m=2), num_replicates=256)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"kernel": blackjax.mala(log_gamma, 0.1)}, TypeError, "rwm, mala or hmc"),
        ({"kernel": js.kernels.rwm(1.0, scale=np.ones(3))}, ValueError, "2 coordinates"),
        ({"initial": np.zeros(2)}, TypeError, "initial must come"),
        ({"lag": 0}, ValueError, "lag must be at least 1"),
        ({"m": 1}, ValueError, "m must be at least k"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    good = {"kernel": js.kernels.rwm(1.0), "initial": js.distributions.gaussian(np.ones(2)), "k": 2, "m": 5}
    with pytest.raises(error, match=words):
        js.unbiased.coupled_mcmc(log_gamma, **{**good, **change})
