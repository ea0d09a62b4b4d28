import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from benchmarks import hard_targets
from jaxsamplers.base.names import flat
from tests.exact import assert_evidence, assert_mean, compilations, z_scores


def assert_solved(result, example):
    assert_mean(result, example.mean, max_stderr=0.014 * flat(example.sd))
    assert_evidence(result, example.log_evidence, max_stderr=0.02)
    np.testing.assert_allclose(flat(result.sd), flat(example.sd), rtol=0.06)


def test_pumps(key, precision):
    pumps = js.examples.get("pumps")
    result = js.estimate(key, pumps.logdensity, pumps.initial_position)
    assert round(pumps.log_evidence, 4) == -35.2517
    assert_solved(result, pumps)
    assert (result.method, result.guarantee) == ("restore", "regenerative")
    assert result.diagnostics["lane_use"] > 0.85
    assert result.draws["log_rate"].shape == (4000, 10)
    assert "evaluations of a budget of" in result.summary()


@pytest.mark.slow
def test_a_long_run_behind_a_close_map_tunes_briefly_and_resumes(key, precision, tmp_path):
    pumps, spent = js.examples.get("pumps"), []
    for ess in (300_000, 600_000):
        result = js.estimate(key, pumps.logdensity, pumps.initial_position, target_ess=ess, checkpoint=tmp_path / "run")
        assert_mean(result, pumps.mean, max_stderr=1.2 * flat(pumps.sd) / np.sqrt(ess))
        assert_evidence(result, pumps.log_evidence, max_stderr=0.002)
        spent.append(int(re.search(r"in ([\d,]+) evaluations", " ".join(result.notes))[1].replace(",", "")))
    assert "need no gradient" in " ".join(result.notes)
    assert spent[0] == spent[1] < 40_000


@pytest.mark.parametrize(("kind", "dimension"), [("curved", 50), ("multimodal", 50)])
@pytest.mark.slow
def test_hard_targets(key, kind, dimension):
    example = hard_targets.KINDS[kind](dimension)
    assert_solved(js.estimate(key, example.logdensity, example.initial_position), example)


@pytest.mark.slow
def test_a_curved_ridge_is_not_taken_for_several_modes(key):
    result = js.estimate(key, lambda x: -(100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2) / 20, np.zeros(2))
    assert_mean(result, [1, 11], max_stderr=0.014 * np.sqrt([10, 240.1]))
    assert_evidence(result, np.log(2 * np.pi), max_stderr=0.02)


@pytest.mark.slow
def test_auto_gives_the_evidence_in_hundreds_of_dimensions(key):
    example = hard_targets.skewed(200)
    result = js.estimate(key, example.logdensity, example.initial_position, target_ess=3000)
    assert_evidence(result, example.log_evidence, max_stderr=0.05)
    assert_mean(result, example.mean, max_stderr=0.025 * example.sd)


def log_gamma(x, shape):
    return jnp.sum(shape * x - jnp.exp(x))


def rate_and_event(x):
    return {"rate": jnp.exp(x), "event": x[0] < 1}


def estimate_gamma(key, shape, **options):
    return js.estimate(key, log_gamma, np.array([0, 1, 2]), args=(shape,), fn=rate_and_event, **options)


def gamma_answer(shape):
    return {"rate": shape, "event": special.gammainc(shape[0], np.e)}


def test_new_data_compiles_nothing(key):
    estimate_gamma(key, np.array([3.0, 4.0, 5.0]))
    shape = np.array([2.0, 30.0, 400.0])
    with compilations() as compiled:
        result = estimate_gamma(key, shape, num_replicates=30_000, num_draws=17)
    assert compiled == []
    assert_mean(result, gamma_answer(shape), max_stderr=0.01 * np.sqrt([0.25, *shape]))
    assert (result.num_replicates, result.draws.shape) == (30_000, (17, 3))


@pytest.mark.slow
def test_intervals_cover(key):
    shape, runs = np.array([3.0, 4.0, 5.0]), 200
    results = [estimate_gamma(key, shape, target_ess=3000) for key in jax.random.split(key, runs)]
    errors = [(result.log_evidence - special.gammaln(shape).sum()) / result.log_evidence_stderr for result in results]
    squares = np.column_stack([[z_scores(result, gamma_answer(shape)) for result in results], errors]) ** 2
    # Each square has mean 1 and variance 2, and at least four of the five columns are nearly independent.
    # Error bars that were 17% too small would give 1.45, and the bound is 1.2.
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / (4 * runs))
    assert min(flat(result.ess).min() for result in results) > 0.8 * 3000


@pytest.mark.slow
def test_mass_in_a_corner_of_the_support(key, precision):
    result = js.estimate(key, lambda x: jnp.where(jnp.all(x > 0), -x.sum(), -jnp.inf), np.ones(3))
    assert_mean(result, np.ones(3), max_stderr=0.014)
    assert_evidence(result, 0.0, max_stderr=0.02)


def test_nan_is_zero_density_and_is_reported(key):
    with pytest.warns(js.ReliabilityWarning, match="NaN in") as caught:
        result = js.estimate(jax.random.key_data(key), lambda x: 2 * jnp.log(x) - x, 1)
    assert_mean(result, 3.0, max_stderr=0.03)
    assert_evidence(result, np.log(2), max_stderr=0.01)
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_an_event_that_never_varies_is_warned_of_and_a_constant_is_noted(key, precision):
    def fn(x):
        return {"above": x > jnp.array([-40, 0, 40]), "constant": 0.1, "x": x}

    with pytest.warns(js.ReliabilityWarning, match=r"^above\[0\], above\[2\] had the same value"):
        result = js.estimate(key, lambda x: -(x**2) / 2, 0.0, fn=fn)
    assert len(result.warnings) == 1
    assert sum(note.startswith("constant had the same value") for note in result.notes) == 1


@pytest.mark.slow
def test_a_mean_that_does_not_exist_is_warned_of(key):
    with pytest.warns(js.ReliabilityWarning):
        result = js.estimate(key, lambda x: -jnp.log1p(x**2), 0.0, method="restore")
    assert any("cannot be trusted" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"logdensity": lambda x: -(x**2)}, ValueError, "scalar"),
        ({"logdensity": lambda x: (x.sum(), x)}, TypeError, "one scalar"),
        ({"logdensity": lambda x: -np.square(np.asarray(x)).sum()}, TypeError, "jax.numpy"),
        ({"logdensity": lambda x: jnp.log(x - 5).sum()}, ValueError, "nan at initial_position"),
        ({"logdensity": lambda x: jax.lax.while_loop(lambda v: v > 0, lambda v: v - 1, x[0])}, TypeError, "jax.grad"),
        ({"initial_position": np.array([0.0, np.nan])}, ValueError, r"x\[1\] is nan"),
        ({"initial_position": {}}, ValueError, "empty"),
        ({"initial_position": "zero"}, TypeError, "real numbers"),
        ({"starts": np.zeros(2)}, ValueError, "leading axis"),
        ({"starts": np.full((3, 2), np.inf)}, ValueError, r"starts\[0\]"),
        ({"args": ("label",)}, TypeError, "partial"),
        ({"method": "restor"}, ValueError, "Did you mean 'restore'"),
        ({"target_ess": -5}, ValueError, "target_ess must be positive"),
        ({"fn": 3}, TypeError, "fn must be a function"),
    ],
)
def test_bad_input_is_named(key, change, error, words):
    with pytest.raises(error, match=words):
        js.estimate(key, **{"logdensity": lambda x: -x @ x, "initial_position": np.ones(2), **change})
