"""The engine, on a toy sampler whose answers are known exactly."""

import os
import signal
import threading
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxsamplers as js
from jaxsamplers.base import random
from jaxsamplers.base.names import flat
from jaxsamplers.base.trees import pytree_dataclass, static
from jaxsamplers.engine import batches, draws
from jaxsamplers.engine.batches import StepCapError
from jaxsamplers.engine.buffers import Item, Store
from jaxsamplers.engine.hardware.devices import Devices
from jaxsamplers.engine.lanes import Job, ranks
from jaxsamplers.engine.sampler import Info, Sampler, Verdict
from tests.exact import assert_mean, compilations
from tests.processes import handling


@pytree_dataclass
class Counting(Sampler):
    """Visits offset + 1, offset + 2, ... with uniform weights, and stops after each with a fixed chance."""

    chance: Any = 0.2
    offset: Any = 0.0
    burn_in: Any = 0.0  # visits that have no weight, and cannot be the last
    stride: int = static(default=1)
    lane_axis: int = static(default=-1)

    def init(self, key):
        return jnp.zeros(())

    def step(self, key, count):
        stop, weight = random.uniform(key, (2,))
        point = {"count": self.offset + count + 1, "weight": weight}
        extras = {"counters": {"visits": 1}, "maxima": {"count": count + 1}, "records": {"length": count + 1}}
        begun = count >= self.burn_in
        return count + 1, Info(point, weight * begun, begun & (stop < self.chance), **extras)

    def conclude(self, harvest):
        sums = harvest.sums
        seen = {"lengths": harvest.records["length"], "visits": sums.counters["visits"], "most": sums.maxima["count"]}
        return Verdict("counting", "regenerative", *sums.log_evidence(0.0), diagnostics=seen)


def test_estimates_and_error_bars_are_exact(key, precision):
    result = js.run(key, Counting(), num_replicates=100_000)
    assert_mean(result, {"count": 5.0, "weight": 2 / 3}, max_stderr=[0.03, 0.0005])
    np.testing.assert_allclose([result.sd["count"], result.sd["weight"]], np.sqrt([20, 1 / 18]), rtol=0.02)
    # Visits' weights are independent: the error is that of importance sampling with 500,000 points.
    np.testing.assert_allclose(result.stderr["weight"], np.sqrt(8 / 135 / 500_000), rtol=0.02)
    assert abs(result.log_evidence - np.log(2.5)) < 4 * result.log_evidence_stderr


def test_float32_stays_accurate_far_from_zero(key):
    near, far = (js.run(key, Counting(offset=offset), num_replicates=300_000) for offset in (0.0, 1e6))
    assert abs(far.mean["count"] - 1e6 - near.mean["count"]) < 0.01 * near.stderr["count"]
    np.testing.assert_allclose([far.sd["count"], far.stderr["count"]], [near.sd["count"], near.stderr["count"]], 1e-4)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.slow
def test_a_burn_in_is_run_once_and_changes_nothing_else(key, monkeypatch, tmp_path, saved):
    sampler, rounds, advance = Counting(offset=1e6, burn_in=5000.0), [], Devices.advance

    def counted(team, job, control, pool):
        after, status = advance(team, job, control, pool)
        rounds.append(int(after.clock - pool.clock))
        return after, status

    monkeypatch.setattr(Devices, "advance", counted)
    result = js.run(key, sampler, num_replicates=4096, lanes=4096, checkpoint=tmp_path / "run" if saved else None)
    assert 5000 < sum(rounds) < 5800
    assert_mean(result, {"count": 1e6 + 5005, "weight": 2 / 3}, max_stderr=[0.2, 0.003])
    direct = batches.collect(
        key, Job(sampler, None), 4096, num_draws=4000, num_lanes=4096, centre=np.array([1e6 + 5005, 0.5])
    )
    chex.assert_trees_all_equal(result.draws, direct.draws)
    assert result.num_evaluations == result.diagnostics["lengths"].sum() == direct.sums.evaluations
    np.testing.assert_allclose(flat(result.stderr), direct.sums.stderr, rtol=1e-3)


@pytest.mark.parametrize(("lanes", "options"), [(7, {}), (64, {"stride": 4, "lane_axis": 0})])
def test_answer_and_draws_do_not_depend_on_the_lanes(key, lanes, options):
    usual = js.run(key, Counting(), num_replicates=5001, num_draws=300)
    other = js.run(key, Counting(**options), num_replicates=5001, num_draws=300, lanes=lanes)
    for name in ("mean", "sd", "stderr"):
        chex.assert_trees_all_close(getattr(usual, name), getattr(other, name), rtol=1e-5)
    chex.assert_trees_all_equal(usual.draws, other.draws)
    np.testing.assert_array_equal(usual.diagnostics["lengths"], other.diagnostics["lengths"])


@pytest.mark.slow
def test_stores_kept_on_an_accelerator_give_the_same_draws_for_fewer_bytes(key, precision, monkeypatch, tmp_path):
    moved, fetch = [], Devices.fetch

    def counted(team, tree):
        moved[-1] += sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
        return fetch(team, tree)

    def run(count=300_000, num_draws=300, **options):
        moved.append(0)
        return js.run(key, Counting(), num_replicates=count, num_draws=num_draws, lanes=4096, **options)

    monkeypatch.setattr(Devices, "fetch", counted)
    usual, unfilled = run(), run(5001, 30_000)
    monkeypatch.setattr(Devices, "platform", "gpu")
    with jax.numpy_dtype_promotion("strict"):
        kept = run()
    assert moved[2] < moved[0] / 4
    run(5001, checkpoint=tmp_path / "run")
    for result, expected in ((kept, usual), (run(checkpoint=tmp_path / "run"), usual), (run(5001, 30_000), unfilled)):
        chex.assert_trees_all_equal(expected.draws, result.draws)
        np.testing.assert_array_equal(expected.diagnostics["lengths"], result.diagnostics["lengths"])


def test_every_replicate_is_finished_and_counted_once(key):
    result = js.run(key, Counting(chance=0.01), num_replicates=3001)
    lengths, seen = result.diagnostics["lengths"], result.diagnostics
    assert len(lengths) == result.num_replicates == 3001
    assert lengths.sum() == seen["visits"] == result.num_evaluations
    assert lengths.max() == seen["most"] == seen["longest_replicate"]
    assert abs(lengths.mean() - 100) < 4 * 99.5 / np.sqrt(3001)
    shorter = js.run(key, Counting(chance=0.01), num_replicates=1000)
    np.testing.assert_array_equal(shorter.diagnostics["lengths"], lengths[:1000])


def test_a_run_repeats_bit_for_bit_and_compiles_once(key):
    first = js.run(key, Counting(), num_replicates=200_000)
    with compilations() as compiled:
        again = js.run(key, Counting(), num_replicates=200_000)
        js.run(key, Counting(chance=0.3), num_replicates=54_321, num_draws=10)
    assert (first.mean, first.stderr) == (again.mean, again.stderr)
    assert compiled == []
    assert first.diagnostics["lane_use"] > 0.98


@pytest.mark.parametrize("replicates", [1500, 200_000])
def test_draws_are_equally_weighted(key, replicates):
    draws = js.run(key, Counting(), num_replicates=replicates, num_draws=3000).draws["weight"]
    assert draws.shape == (3000,)
    assert stats.kstest(draws, lambda weight: weight**2).pvalue > 1e-3


def test_the_step_cap_is_an_error(key):
    with pytest.raises(js.SamplingError, match=r"had not ended after 20 steps.*max_steps"):
        js.run(key, Counting(), num_replicates=5000, max_steps=20)


def test_ctrl_c_stops_an_endless_run(key):
    js.run(key, Counting(), num_replicates=50_000)
    with handling(signal.SIGINT, signal.default_int_handler):
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            js.run(key, Counting(chance=1e-4), num_replicates=2_000_000_000)


def test_progress_shows_only_when_wanted_or_watched(key, capsys):
    js.run(key, Counting(), num_replicates=50_000)
    assert capsys.readouterr().err == ""
    js.run(key, Counting(), num_replicates=50_000, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_value_that_is_not_finite_is_warned_of(key):
    with pytest.warns(js.ReliabilityWarning, match="log was NaN") as caught:
        result = js.run(key, Counting(), num_replicates=1000, fn=lambda x: {"log": jnp.log(3.5 - x["count"]), "one": 1})
    assert (result.mean["one"], result.sd["one"]) == (1, 0)
    assert (caught[0].filename, caught[0].message.code, result.warnings[0].code) == (__file__, *["not-finite"] * 2)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"sampler": print}, TypeError, "builder"),
        ({"num_replicates": 0}, ValueError, "num_replicates must be at least 1"),
        ({"num_replicates": 2.5}, TypeError, "whole number"),
        ({"lanes": -1}, ValueError, "lanes"),
        ({"num_draws": -1}, ValueError, "num_draws"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"fn": lambda x: None}, ValueError, "at least one number"),
    ],
)
def test_bad_arguments_are_named(key, change, error, words):
    with pytest.raises(error, match=words):
        js.run(**{"key": key, "sampler": Counting(), "num_replicates": 10, **change})


@pytest.mark.parametrize("count", [1, 32, 75])
@given(flags=st.lists(st.booleans(), min_size=75, max_size=75))
def test_ranks_count_the_flags_before(count, flags):
    flags = np.array(flags[:count])
    before, total = jax.jit(ranks)(flags)
    np.testing.assert_array_equal(before, np.cumsum(flags) - flags)
    assert total == flags.sum()


def test_a_pilot_may_cut_short_only_so_many(key):
    def pilot(may_cut):
        return batches.collect(key, Job(Counting(), None), 5001, max_steps=20, may_cut=may_cut).sums.capped

    capped = pilot(5001)
    assert abs(capped - 5001 * 0.8**20) < 4 * np.sqrt(5001 * 0.8**20)
    assert pilot(capped) == capped
    with pytest.raises(StepCapError):
        pilot(capped - 1)


def test_points_of_negative_weight_cancel_their_neighbours():
    """Twice N(0, 1), less the same law beyond 1, leaves half as much there."""
    points = np.random.default_rng(0).normal(size=60_000)
    weights = np.where(np.arange(60_000) < 40_000, 1.0, -1.0 * (points > 1))
    index = np.arange(60_000)
    found, _ = draws.equalise(Store(60_001, Item(abs(weights), index, index, (points, weights))))
    tail = stats.norm.sf(1)
    assert np.mean(found > 1) == pytest.approx(tail / (2 - tail), abs=0.007)
