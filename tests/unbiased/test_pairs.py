"""Lagged pairs of processes."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsamplers as js
from jaxsamplers import unbiased
from tests.exact import MAX_Z, assert_mean, slow_but, z_scores
from tests.pdmp.targets import EXACT, PROCESSES, log_gamma, start
from tests.unbiased.pairs import pair

LAG = 5.0
#: Each with the first and last times that its plain average covers, in lags.
ESTIMATORS = {
    "DRG": (lambda lag: unbiased.drg(1, lag=lag), (1, 1.0001)),
    "ADRG": (lambda lag: unbiased.adrg(0, 2, lag=lag), (0, 2)),
    "DDRG": (lambda lag: unbiased.ddrg(1, lag=lag, points=5), (0.2, 1)),
    "ADDRG": (lambda lag: unbiased.addrg(1, 2, lag=lag, points=5), (0.2, 2)),
    "CRG": (lambda lag: unbiased.crg(0, lag=lag), (0, 1)),
    "ACRG": (lambda lag: unbiased.acrg(0, 1, lag=lag), (0, 2)),
}
#: A start's distance, a lag in which the process does not forget it and most pairs do not meet, and how many pairs.
FAR = {"bps": (4.0, 8.0, 16_000), "boomerang": (10.0, 4.0, 8000), "coordinate": (4.0, 15.0, 8000)}


def assert_debiased(key, name, estimator):
    """The error allowed is a sixth of the target's standard deviation."""
    (make, (begin, end)), process = ESTIMATORS[estimator], name.split()[-1]
    distance, lag, count = FAR[process]
    result = js.run(key, pair(name, make(lag), distance), num_replicates=count, num_draws=0)
    assert_mean(result, EXACT.mean(), max_stderr=EXACT.std() / (6 * MAX_Z))
    assert (result.guarantee, result.diagnostics["estimator"]) == ("unbiased", estimator)
    # Without its correction, an estimator is the average of the process alone.
    times = {"duration": (end - begin) * lag, "burn_in": begin * lag}
    paths = js.pdmp.sampler(log_gamma, PROCESSES[process](), start(distance), **times)
    plain = js.run(key, paths, num_replicates=2000, num_draws=0)
    assert z_scores(plain, EXACT.mean()).max() > 10
    assert np.max(abs(plain.mean - EXACT.mean()) / result.stderr) > 10


# With so small a k the estimate of a variance can be negative, and that is rightly warned of.
@pytest.mark.filterwarnings("ignore:The estimated variance")
class TestFromAFarStart:
    @pytest.mark.parametrize("estimator", ESTIMATORS)
    @pytest.mark.parametrize("name", slow_but(PROCESSES, "bps"))
    def test_every_estimator_is_unbiased(self, key, name, estimator):
        assert_debiased(key, name, estimator)

    @pytest.mark.slow
    def test_a_resynchronised_pair_is_unbiased(self, key):
        assert_debiased(key, "resynchronised bps", "ADDRG")

    @pytest.mark.parametrize("name", [*PROCESSES, "resynchronised boomerang"])
    @pytest.mark.slow
    def test_in_float64(self, key, x64, name):
        assert_debiased(key, name, "ACRG")


def at_tick(sampler, key, tick, steps):
    """Each particle's point and velocity as it reaches a tick, over many replicates."""

    def one(key):
        def step(carry, key):
            state, seen = carry
            new = sampler.step(key, state)[0]
            particles, clocks = new[:2]
            reached = (state[1].tick <= tick) & (clocks.tick > tick)
            here = jax.numpy.concatenate([particles.point, particles.velocity], axis=-1)
            return (new, jax.numpy.where(reached[..., None], here, seen)), None

        first, rest = jax.random.split(key)
        state = sampler.init(first)
        blank = np.full((*state[1].tick.shape, 4), np.nan, np.float32)
        return jax.lax.scan(step, (state, blank), jax.random.split(rest, steps))[0][1]

    seen = np.asarray(jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, 4000)))(key))
    assert np.isfinite(seen).all()
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PROCESSES, "windowed bps"])
def test_each_process_of_a_pair_has_the_law_of_one_alone(key, name):
    """At time 4 on the first's clock the second is at time 3, and neither has yet forgotten its start."""
    pair_key, alone_key = jax.random.split(key)
    coupled = at_tick(pair(name, unbiased.crg(9, lag=1.0), 4.0), pair_key, 4, 200)
    process = PROCESSES[name.split()[-1]]()
    for index, time in enumerate((4.0, 3.0)):
        # The draws of a very short path are its position at the end of the burn-in.
        paths = js.pdmp.sampler(log_gamma, process, start(4.0), duration=1e-4, burn_in=time)
        alone = js.run(alone_key, paths, num_replicates=20_000, num_draws=30_000).draws
        alone = np.unique(alone, axis=0) @ np.linalg.inv(process.scale).T
        shift = 0 if process.centre is None else np.linalg.solve(process.scale, process.centre)
        for axis in range(2):
            assert stats.ks_2samp(coupled[:, index, axis], (alone - shift)[:, axis]).pvalue > 1e-4
    assert np.mean(np.all(coupled[:, 0] == coupled[:, 1], axis=1)) > (0.0 if name == "coordinate" else 0.02)


@pytest.mark.slow
def test_a_recorded_pair_meets_and_stays_together(key):
    first, second, lag, met = unbiased.record(key, pair("coordinate", unbiased.acrg(0, 60, lag=LAG), 2.0))
    assert 0 < met < 250
    assert second.times[0] == first.times[0] == 0
    later = np.linspace(met, 300, 200)
    np.testing.assert_allclose(first.at(later + lag), second.at(later), atol=1e-4)
    assert abs(first.at(lag) - second.at(0)).max() > 1e-3
    arriving = second.at(np.maximum(second.times[1:] - 1e-9, 0))
    np.testing.assert_allclose(arriving, second.positions[1:], atol=1e-4)


def test_a_pair_that_has_not_met_by_the_cap_is_an_error(key):
    with pytest.raises(js.SamplingError, match="did not meet"):
        js.run(key, pair("bps", unbiased.crg(0, lag=LAG)), num_replicates=256, max_steps=50)


@given(st.integers(1, 4), st.integers(0, 4), st.integers(1, 3))
def test_averaged_weights_are_the_mean_of_the_single_ones_and_sum_to_one(k, more, points):
    def weights(estimator):
        return np.array(estimator.weights(np.arange(40), np.float32(2.0), np.bool_(True)))

    for averaged, single in (
        (unbiased.addrg(k, k + more, lag=2.0, points=points), lambda k: unbiased.ddrg(k, lag=2.0, points=points)),
        (unbiased.acrg(k, k + more, lag=2.0), lambda k: unbiased.crg(k, lag=2.0)),
    ):
        mean = np.mean([weights(single(index)) for index in range(k, k + more + 1)], axis=0)
        np.testing.assert_allclose(weights(averaged), mean, atol=1e-6)
        assert weights(averaged)[0].sum() == pytest.approx(1)


def build(process, estimator=None, **options):
    return unbiased.coupled_pdmp(log_gamma, process, start(), estimator or unbiased.crg(1, lag=1.0), **options)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: unbiased.acrg(1, 2, lag=0.0), ValueError, "lag must be positive"),
        (lambda: unbiased.adrg(3, 2, lag=1.0), ValueError, "m must be at least k"),
        (lambda: unbiased.ddrg(0, lag=1.0, points=2), ValueError, "k must be at least 1"),
        (lambda: build(js.pdmp.zigzag()), ValueError, "no coupling"),
        (lambda: build(js.pdmp.coordinate()), ValueError, "on_off_coordinate"),
        (lambda: build(js.pdmp.on_off_coordinate(), windowed=True), ValueError, "windowed"),
        (lambda: build(js.pdmp.on_off_coordinate(), resynchronised=True), ValueError, "resynchronised is a"),
        (lambda: build(js.pdmp.boomerang(), windowed=True, resynchronised=True), ValueError, "choose one"),
        (lambda: build(js.pdmp.boomerang(), resynchronised="yes"), TypeError, "resynchronised must be True"),
        (lambda: build(js.pdmp.boomerang(), "acrg"), TypeError, "estimator must come from"),
        (lambda: unbiased.total_variation_bound([1.0], 0), TypeError, "their lag"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("name", slow_but([*PROCESSES, "resynchronised bps"], "bps"))
@pytest.mark.slow
def test_a_pair_that_has_met_evaluates_a_costly_target_once(key, precision, name):
    def costly(position):
        return jax.numpy.mean(log_gamma(position) * np.ones(512))

    *options, process = name.split()
    estimator, options = unbiased.acrg(2, 12, lag=4 * LAG), dict.fromkeys(options, True)
    results = [
        js.run(
            key,
            unbiased.coupled_pdmp(target, PROCESSES[process](), start(1.0), estimator, **options),
            num_replicates=512,
        )
        for target in (costly, log_gamma)
    ]
    assert_mean(results[0], EXACT.mean(), max_stderr=EXACT.std() / (6 * MAX_Z))
    assert 0.5 < results[0].num_evaluations / results[1].num_evaluations < 0.75
