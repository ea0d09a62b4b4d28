import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsamplers.results import tails
from jaxsamplers.results.sums import Sums


def sums_of(weights, values, centre=0.0):
    """Replicates of one point each."""
    totals = weights[:, None] * (values[:, None] - centre)
    return Sums(
        centre=np.array([centre]),
        replicates=len(weights),
        weight=weights.sum(),
        weight_squared=weights @ weights,
        total=totals.sum(0),
        total_squared=(totals**2).sum(0),
        cross=weights @ totals,
        square=weights @ (values[:, None] - centre) ** 2,
        largest=abs(totals).max(0),
        **dict.fromkeys(("steps", "lane_steps", "evaluations"), len(weights)),
        longest=1,
        capped=0,
        counters={"seen": len(weights)},
        maxima={"value": values.max()},
    )


@given(st.integers(0, 1000), st.integers(1, 49), st.floats(-100, 100))
def test_estimate_depends_on_neither_the_split_nor_the_centre(seed, cut, centre):
    weights, values = np.random.default_rng(seed).exponential(size=(2, 50))
    whole = sums_of(weights, values)
    merged = sums_of(weights[:cut], values[:cut], centre).merge(sums_of(weights[cut:], values[cut:], centre))
    mean = np.average(values, weights=weights)
    stderr = np.sqrt(np.sum((weights * (values - mean)) ** 2) * 50 / 49) / weights.sum()
    for sums in (whole, merged):
        np.testing.assert_allclose([sums.mean[0], sums.stderr[0]], [mean, stderr], rtol=1e-7)
        np.testing.assert_allclose(sums.variance, np.average((values - mean) ** 2, weights=weights), rtol=1e-7)
    assert (merged.counters, merged.maxima) == (whole.counters, whole.maxima)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_shape_is_recovered(shape):
    weights = np.random.default_rng(0).uniform(size=100_000) ** -shape
    assert abs(tails.pareto_shape(np.sort(weights)[-1000:], 100_000) - shape) < 4 * (1 + shape) / np.sqrt(948)


def doubts(weights, values, **changes):
    sums = dataclasses.replace(sums_of(weights, values), **changes)
    return " ".join(tails.faults(sums, ["x"]) + tails.doubts(sums, np.sort(weights)[-1000:], ["x"], "Advice."))


def test_warnings_name_each_kind_of_doubt():
    rng = np.random.default_rng(0)
    even, normal = np.ones(20_000), rng.normal(size=20_000)
    assert doubts(even, normal) == doubts(rng.exponential(size=20_000), normal) == ""
    assert "heavy tail" in doubts(rng.uniform(size=20_000) ** -0.9, normal)
    assert "One replicate holds" in doubts(even, rng.uniform(size=20_000) ** -2)
    assert "only 5 replicates" in doubts(even[:5], normal[:5])
    assert "negative" in doubts(even, normal, square=np.array([-1.0]))


def test_only_draws_with_no_variance_are_warned_of():
    rng = np.random.default_rng(0)
    far_mode = rng.normal(size=4000) + 100 * (rng.uniform(size=4000) < 0.01)
    draws = np.column_stack([rng.standard_t(5, 4000), rng.standard_cauchy(4000), far_mode, np.ones(4000)])
    (warning,) = tails.infinite_variance(draws, ["t", "cauchy", "far_mode", "constant"])
    assert warning.startswith("The draws of cauchy have")


def test_a_short_run_tells_a_log_normal_tail_from_a_power():
    rng = np.random.default_rng(0)
    normals = np.repeat(rng.normal(size=(2, 800, 100)), 5, axis=1)

    def rate(draws):
        return np.mean([bool(tails.infinite_variance(column[:, None], ["x"])) for column in draws.T])

    assert max(rate(-np.exp(2 * normals[0])), rate(normals[0] ** 6)) < 0.2  # by the shape alone, about half
    assert min(rate(normals[0] / normals[1]), rate(abs(normals[0] / normals[1])), rate(normals[0] ** -2)) > 0.8
    assert not tails.infinite_variance(np.exp(1.2 * normals[0]), ["x"] * 100)


def test_a_wide_shoulder_is_not_taken_for_a_power_tail():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4000, 50)) * np.where(rng.random((4000, 50)) < 0.04, 30, 1)
    assert np.mean([bool(tails.infinite_variance(column[:, None], ["x"])) for column in draws.T]) < 0.1


def test_draws_that_crowd_at_a_turning_point_are_not_taken_for_rounding():
    rng = np.random.default_rng(0)
    sites = {"factor": np.sqrt(1 - rng.normal(0, 0.1, 4000) ** 2), "share": rng.beta(1, 0.2, 4000)}
    (warning,) = tails.saturated({name: draws.astype(np.float32) for name, draws in sites.items()})
    assert warning.startswith("share has mass")
