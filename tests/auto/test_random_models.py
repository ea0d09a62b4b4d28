"""A slice of the sweep over random models."""

import pytest

from benchmarks import bench_sweep


@pytest.mark.slow
def test_random_models_are_right_and_unwarned():
    assert [outcome for _, outcome, _ in bench_sweep.fits(2026, 4, 2)] == ["right"] * 8
