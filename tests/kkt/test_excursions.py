import dataclasses
import math

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers import kkt
from jaxsamplers.base.trees import pytree_dataclass
from jaxsamplers.kkt.excursions import Excursions
from tests.exact import MAX_Z, assert_evidence, assert_mean, z_scores

LAW = js.distributions
WIDE = LAW.gaussian(0.0, 36.0)
RWM = js.kernels.rwm(1.0)
TRUTH = [0.2, 0.2 * -5 + 0.8 * 4, 0.2 * 25.09 + 0.8 * 18.25]


def unequal(x):
    """Modes of weight 0.2 and 0.8 and width 0.3 and 1.5, with evidence 7."""
    narrow, wide = math.log(0.2 / 0.3) - (x + 5) ** 2 / 0.18, math.log(0.8 / 1.5) - (x - 4) ** 2 / 4.5
    return jnp.logaddexp(narrow, wide) + math.log(7 / math.sqrt(2 * math.pi))


def moments(x):
    return jnp.stack([x < -3.2, x, x**2])


def assert_unequal(result):
    assert_mean(result, TRUTH, max_stderr=[0.003, 0.03, 0.06])
    assert_evidence(result, math.log(7), max_stderr=0.006)
    assert (result.method, result.guarantee) == ("kkt", "regenerative")


def run(key, sampler, count=200_000, **options):
    return js.run(key, sampler, num_replicates=count, fn=moments, **options)


def within(level, log_constant):
    return kkt.memoryless(unequal, RWM, WIDE, log_constant=log_constant, region=kkt.level_set(level))


@pytest.mark.slow
def test_each_of_two_modes_gets_its_half_where_mala_stays_in_one(key):
    example, kernel = js.examples.get("two-modes"), js.kernels.mala(math.sqrt(0.2))
    box = LAW.custom(
        lambda key: jax.random.uniform(key, (2,), minval=-15, maxval=15),
        lambda x: jnp.where(jnp.all(abs(x) <= 15), -math.log(900), -jnp.inf),
    )
    sampler = kkt.memoryless(example.logdensity, kernel, box, log_constant=math.log(1.3 / math.pi))
    result = js.run(key, sampler, num_replicates=20_000, fn=lambda x: x[0] > 0)
    assert_mean(result, 0.5, max_stderr=0.01)
    assert_evidence(result, 0.0, max_stderr=0.02)
    trials = 900 / (4 * math.pi)
    assert abs(result.diagnostics["rejections_per_teleport"] - (trials - 1)) < MAX_Z * trials / math.sqrt(20_000)

    alone = kernel.bind(example.logdensity)

    def step(state, key):
        return alone.step(key, state)[0], state.position[0]

    assert jax.lax.scan(step, alone.init(example.initial_position), jax.random.split(key, 20_000))[1].min() > 0


def test_hybrid_gives_unequal_modes_their_weights(key, precision):
    assert_unequal(run(key, kkt.hybrid(unequal, js.kernels.hmc(0.4, 3, jitter=0.5), WIDE, log_constant=2.0)))


@pytest.mark.slow
def test_a_blackjax_kernel_gives_unequal_modes_their_weights(key, precision):
    assert_unequal(run(key, kkt.memoryless(unequal, blackjax.mala(unequal, 0.15), WIDE, log_constant=3.0)))


@pytree_dataclass
class Unaccepted(Excursions):
    """The wrong variant: every draw from the law is taken."""

    def _move(self, key, state):
        move = super()._move(key, state)
        return move._replace(uniform=jnp.where(state.waiting, 0.0, move.uniform))


def test_teleporting_without_the_accept_step_fails_the_same_test(key):
    right = kkt.hybrid(unequal, RWM, WIDE, log_constant=2.0)
    wrong = Unaccepted(*(getattr(right, field.name) for field in dataclasses.fields(right)))
    assert z_scores(run(key, wrong), TRUTH).min() > 5 * MAX_Z


@pytest.mark.slow
def test_error_bars_have_the_right_width(key):
    sampler = within(0.0, 3.5)
    results = [run(each, sampler, 5000, num_draws=0) for each in jax.random.split(key, 100)]
    z = np.array([[*z_scores(r, TRUTH), (r.log_evidence - math.log(7)) / r.log_evidence_stderr] for r in results])
    assert np.all(abs(np.mean(z**2, axis=0) - 1) < MAX_Z * math.sqrt(2 / 100))


def test_an_envelope_that_does_not_dominate_is_named_and_the_answer_stays_right(key):
    with pytest.warns(js.ReliabilityWarning, match="does not dominate.*Raise log_constant by"):
        assert_unequal(run(key, within(0.0, 1.5)))
    assert_unequal(run(key, within(0.0, 3.5)))


def test_a_region_never_hit_or_never_left_is_named(key):
    with pytest.raises(js.SamplingError, match="region was never hit"):
        run(key, within(-1e6, 0.0), 256)
    with pytest.raises(js.SamplingError, match="region is seldom or never hit"):
        run(key, within(-6.0, -2.0), 256, max_steps=50)
    with pytest.warns(js.ReliabilityWarning, match="region was never left"):
        run(key, within(10.0, 5.0), 1000)


def test_the_evidences_error_counts_the_rejections(key):
    """Where every excursion has one state, only the number of draws from the law varies."""
    with pytest.warns(js.ReliabilityWarning, match="region was never left"):
        result = run(key, within(10.0, 5.0), 1000)
    assert_evidence(result, math.log(7), max_stderr=0.035)
    assert result.log_evidence_stderr == pytest.approx(math.sqrt((1 - 7 / math.exp(5)) / 1000), rel=0.01)


def test_an_alpha_outside_the_unit_interval_is_named(key):
    sampler = kkt.memoryless(unequal, RWM, WIDE, log_constant=3.0, region=lambda x: x / 10)
    with pytest.raises(js.SamplingError, match=r"alpha was outside \[0, 1\]"):
        kkt.record(key, sampler, num_steps=100)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"kernel": "mala"}, TypeError, "kernel must"),
        ({"proposal": None}, TypeError, "proposal must come from"),
        ({"proposal": LAW.custom(lambda key: jnp.int32(0), lambda x: 0.0)}, TypeError, "floating-point"),
        ({"log_constant": np.nan}, ValueError, "log_constant must be finite"),
        ({"region": 3.0}, TypeError, "region must come from"),
        ({"region": lambda x: jnp.stack([x, x])}, ValueError, "one real scalar"),
        ({"region": lambda x: 0 < x < 1}, TypeError, "cannot be traced"),
        ({"region": kkt.envelope(LAW.gaussian(np.ones(2)), log_constant=0.0)}, ValueError, "same structure"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        kkt.memoryless(**{"logdensity": unequal, "kernel": RWM, "proposal": WIDE, "log_constant": 0.0, **change})
