"""Fitting maps to exact draws, on the host."""

import numpy as np
import pytest
from scipy import signal, stats

from jaxsamplers.auto.fit import conditioners, whole
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.conditional import Conditional
from jaxsamplers.maps.crossed import Crossed
from jaxsamplers.maps.modulation import Modulation
from jaxsamplers.maps.sample import Sample
from jaxsamplers.targets.target import make_target

ROWS = 1024


def funnel(rng):
    """Draws from the mouth alone."""
    top, rest = abs(3 * rng.normal(size=(ROWS, 1))) - 2, rng.normal(size=(ROWS, 9))
    slope = -top / 9 + np.sum(rest**2 - 1, axis=1, keepdims=True) / 2
    return np.hstack([top, rest * np.exp(top / 2)]), np.hstack([slope, -rest * np.exp(-top / 2)])


def skewed(rng):
    draws = stats.loggamma(2).rvs((ROWS, 4), rng)
    return draws, 2 - np.exp(draws)


def pairs(rng):
    """Far more of them than the rank."""
    first, second = rng.normal(size=(2, ROWS, 300))
    return np.hstack([first, 0.9 * first + 0.3 * second]), np.hstack([3 * second - first, -second / 0.3])


def series(rng):
    noise = rng.normal(size=(ROWS, 600))
    return signal.lfilter([1], [1, -0.95], noise), 0.95 * np.pad(noise[:, 1:], ((0, 0), (0, 1))) - noise


def fitted(sample, rng):
    target = make_target(lambda x: x.sum(), np.zeros(sample.points.shape[1]))
    with np.errstate(all="ignore"):
        return whole.fit_map(whole.blank(target), sample, 32, target, rng, first=True)[0]


@pytest.mark.parametrize("draw", [skewed, pairs, series])
def test_fresh_draws_are_nearly_normal_behind_the_map(draw):
    rng = np.random.default_rng(0)
    fit, fresh = fitted(Sample(*draw(rng)), rng), Sample(*draw(rng))
    behind = fresh.behind(*reversed(fit.inner))
    assert behind.divergence < 0.005 * fresh.points.shape[1]


def test_a_held_layer_stops_following_its_conditioner_down_a_tail():
    layer = Conditional.fit(Sample(*funnel(np.random.default_rng(0))), [0], 1, np.zeros(10, int), held=True)
    deep = np.column_stack([[-20.0, -40.0], np.ones((2, 9))])
    np.testing.assert_allclose(*layer.pull(deep, 0 * deep)[0][:, 1:])


def test_draws_from_the_mouth_show_how_wide_the_neck_is():
    conditional = Conditional.fit(Sample(*funnel(np.random.default_rng(0))), [0], 1, np.zeros(10, int))
    neck = np.array([[-12.0, *[np.exp(-6)] * 9]])
    np.testing.assert_allclose(conditional.pull(neck, 0 * neck)[0][0, 1:], 1, atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_bend_finds_the_neck_of_effects_that_have_data(seed):
    """It is fifteen times as narrow as at any draw. A fit that stops short of convergence misses it."""
    rng, readings, errors = np.random.default_rng(seed), np.linspace(-5, 25, 8), np.linspace(9, 18, 8)

    def given(top):
        centre, precision = 4 + 3 * rng.normal(size=top.shape), np.exp(-2 * top) + errors**-2
        noise = rng.normal(size=precision.shape)
        effects = (centre * np.exp(-2 * top) + readings / errors**2 + noise * np.sqrt(precision)) / precision
        points = np.hstack([top, centre, effects])
        return Sample(points, np.hstack([0 * top, 0 * top, -noise * np.sqrt(precision)])), noise

    conditional = Conditional.fit(
        given(np.log(0.1 + abs(4 * rng.normal(size=(576, 1)))))[0], [0, 1], 2, np.zeros(10, int)
    )
    neck, noise = given(np.full((20, 1), -5.0))
    np.testing.assert_allclose(neck.behind(conditional).points[:, 2:], noise, atol=0.1)


def test_crossed_effects_are_normal_given_their_scales():
    rng, rows, columns = np.random.default_rng(0), 6, 5
    design = np.hstack(
        [np.ones((rows * columns, 1)), np.repeat(np.eye(rows), columns, 0), np.tile(np.eye(columns), (rows, 1))]
    )
    leaves, data = np.repeat([0, 1, 2, 3], [2, 1, rows, columns]), 100 * design.T @ design
    pull, tops = 100 * design.T @ rng.normal(size=len(design)), rng.normal(size=(ROWS, 2))
    scales = np.exp(np.column_stack([np.zeros(ROWS), tops])[:, leaves[2:] - 1])
    precisions = np.eye(len(data)) + scales[:, :, None] * data * scales[:, None]
    gradients = (np.linalg.cholesky(precisions) @ rng.normal(size=(ROWS, len(data), 1)))[..., 0]
    effects = np.linalg.solve(precisions, (scales * pull - gradients)[..., None])[..., 0]
    sample = Sample(np.hstack([tops, effects]), np.hstack([-tops, gradients]))
    behind = sample.held_out.behind(Crossed.fit(sample.training, np.arange(2), leaves))
    assert Sample(*(part[:, 2:] for part in behind)).divergence < 0.01 * len(data)


def test_a_sway_frees_a_scale_that_many_coordinates_pin_down():
    rng = np.random.default_rng(0)
    top, (first, second) = rng.normal(size=(ROWS, 1)), rng.normal(size=(2, ROWS, 300))
    wide = np.exp(0.05 * top)
    slope = -top + 0.05 * np.sum(first**2 - 1, axis=1, keepdims=True)
    sample = Sample(np.hstack([top, wide * first, second]), np.hstack([slope, -first / wide, -second]))
    modulation = Modulation.fit(
        sample.training, Affine.fit(sample, rng), np.array([0]), np.repeat([0, 1, 2], [1, 300, 300])
    )
    assert sample.gradients[:, 0].var() > 2
    assert sample.held_out.behind(modulation).gradients[:, 0].var() < 1.2


def test_a_sway_follows_a_ridge_that_curves_a_little_in_many_coordinates():
    rng = np.random.default_rng(0)
    (top, idle), rest = rng.normal(size=(2, ROWS, 1)), rng.normal(size=(ROWS, 600))
    curves = 0.05 * rng.normal(size=600)
    slope = -top + 2 * top * (rest @ curves)[:, None]
    sample = Sample(np.hstack([top, idle, rest + curves * top**2]), np.hstack([slope, -idle, -rest]))
    modulation = Modulation.fit(
        sample.training, Affine.fit(sample, rng), np.arange(2), np.repeat([0, 1, 2], [1, 1, 600])
    )
    assert sample.gradients[:, 0].var() > 5
    assert np.all(sample.held_out.behind(modulation).gradients[:, :2].var(axis=0) < 1.5)


def test_an_effect_that_moves_no_other_is_dropped_from_the_drivers():
    rng = np.random.default_rng(0)
    top, centre, rest = np.split(rng.normal(size=(ROWS, 8)), [1, 2], axis=1)
    pulls = rest * np.exp(-top)
    slopes = np.sum(rest**2 - 1, axis=1, keepdims=True) - top, pulls.sum(axis=1, keepdims=True) - centre, -pulls
    sample = Sample(np.hstack([top, centre, centre + rest * np.exp(top)]), np.hstack(slopes))
    conditional = Conditional.fit(sample.training, [0, 5, 1], 4, np.zeros(8, int))
    assert conditioners.needed(conditional, sample.held_out, [0, 5, 1], Layout.of(np.zeros(8))) == [0, 1]
