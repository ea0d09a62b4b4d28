import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsamplers as js
from jaxsamplers.results import quantiles
from tests.results.made_up import made_up

LEVELS = np.array([0.05, 0.5, 0.95])


@pytest.mark.parametrize("known", [True, False], ids=["replicates", "blocks"])
def test_intervals_cover_although_a_replicates_draws_are_alike(known):
    rng = np.random.default_rng(0)
    owners = np.repeat(np.arange(500), rng.integers(1, 12, 500))
    values = 0.8 * rng.normal(size=(500, 1000))[owners] + 0.6 * rng.normal(size=(len(owners), 1000))
    value, stderr = quantiles.of_columns(values, owners if known else None, LEVELS)
    covered = np.mean(abs(value - stats.norm.ppf(LEVELS)[:, None]) < 1.96 * stderr, axis=1)
    assert np.all((covered > 0.91) & (covered < 0.98))


def test_a_far_quantile_counts_repeated_draws_once():
    rng = np.random.default_rng(0)
    owners = np.repeat(np.arange(800), rng.integers(1, 10, 800))
    values, levels = rng.normal(size=(800, 1000))[owners], np.array([0.0015, 0.004, 0.008, 0.98, 0.9985])
    value, stderr = quantiles.of_columns(values, owners, levels)
    misses, bounded = abs(value - stats.norm.ppf(levels)[:, None]) / stderr, np.isfinite(stderr)
    assert np.mean(bounded[[0, -1]]) < 0.01
    assert bounded[3].all()
    assert 0.93 < np.mean(misses[bounded] < 1.96) < 0.98
    assert np.mean(misses[bounded] > 4.5) < 0.003
    result = made_up(np.zeros(3), draws=np.column_stack([values[:, :2], np.ones(len(owners))]), _owners=owners)
    with pytest.raises(ValueError, match=r"0.0015: those beyond it repeat"):
        result.quantiles([0.5, 0.0015])


@given(st.integers(0, 2**32))
def test_quantiles_rise_and_follow_a_change_of_scale(seed):
    values = np.random.default_rng(seed).poisson(3, (200, 2)) * [1.0, 0.1]
    (value, stderr), (moved, wider) = (quantiles.of_columns(part, None, LEVELS) for part in (values, 2 * values + 1))
    assert np.all(np.diff(value, axis=0) >= 0)
    np.testing.assert_allclose([moved, wider], [2 * value + 1, 2 * stderr], atol=1e-12)


def test_quantiles_are_of_fn_and_survive_a_file_and_a_pickle(key, precision, tmp_path):
    sampler = js.restore.jump(
        lambda x: -(x**2) / 2, js.kernels.rwm(2.0), js.distributions.gaussian(0.0, 2.0), log_constant=0.0
    )
    result = js.run(key, sampler, num_replicates=20_000, fn=lambda x: {"square": x**2})
    value, stderr = result.quantiles(LEVELS)
    assert np.all(abs(value["square"] - stats.chi2.ppf(LEVELS, 1)) < 4 * stderr["square"])
    assert np.all(stderr["square"] < [0.002, 0.03, 0.2])
    result.save(tmp_path / "result.npz")
    for copy in (js.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.quantiles(LEVELS)[1]["square"], stderr["square"])
    assert result.quantiles(0.5)[0]["square"].shape == ()
    assert result.summary().splitlines()[2].split()[-2:] == ["5%", "95%"]


def test_a_file_of_the_first_release_has_quantiles_unless_it_had_an_fn():
    value, stderr = js.load(Path(__file__).parent.parent / "released/format1/result.npz").quantiles([0.5])
    assert np.all(abs(value["x"] - [1, 2]) < 4 * stderr["x"])
    with pytest.raises(ValueError, match="not fn of them"):
        made_up(np.zeros(2), draws=np.full((400, 2), 9.0)).quantiles([0.5])


@pytest.mark.parametrize(
    ("levels", "error", "words"),
    [
        ([0.0], ValueError, "strictly between"),
        ([5, 95], ValueError, "strictly between"),
        ([np.nan], ValueError, "strictly between"),
        ([0.5, 0.999], ValueError, "0.999.*5,000"),
        ("half", TypeError, "list of numbers"),
    ],
)
def test_bad_probabilities_are_named(levels, error, words):
    with pytest.raises(error, match=words):
        made_up(np.zeros(2)).quantiles(levels)
