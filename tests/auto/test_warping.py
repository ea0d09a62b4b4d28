"""The fitted change of variables, alone and under each recipe that uses it."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsamplers as js
from benchmarks import hard_targets
from jaxsamplers.auto.exploring import Explorer
from jaxsamplers.auto.fit import Fit
from jaxsamplers.auto.gaussians import Component
from jaxsamplers.auto.law import Law
from jaxsamplers.auto.probe import Probe
from jaxsamplers.auto.recipe import Problem
from jaxsamplers.auto.warping import fit_warp, unopened_neck
from jaxsamplers.targets.target import make_target
from tests.exact import assert_evidence, assert_mean


def funnel(x, slope):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-2 * slope * x[0]) / 2 - 2 * slope * x[0]


def probe(slope, warp=None):
    return Probe(dataclasses.replace(make_target(funnel, np.zeros(3), (slope,)), warp=warp))


def funnel_draws(slope):
    normals = np.random.default_rng(0).normal(size=(6000, 3))
    return np.column_stack([3 * normals[:, 0], normals[:, 1:] * np.exp(3 * slope * normals[:, :1])])


def test_warp_inverts_and_has_the_right_jacobian(x64):
    def logdensity(x):
        return funnel(x * np.array([1, 1, 0]), 0.5) + x[0] / 2 - 1.5 * jnp.log1p((x[2] - x[0] ** 2) ** 2 / 2)

    rng, rows = np.random.default_rng(0), funnel_draws(0.5)
    rows[:, 2] = rng.standard_t(2, 6000) + rows[:, 0] ** 2
    warp = fit_warp(Probe(make_target(logdensity, rows[0])), rows, 1.0)
    assert warp.bend.any()
    assert warp.spread.any()
    assert warp.tails.max() > 0.3
    points = rng.normal(size=(40, 3)) * np.geomspace(1, 8, 40)[:, None]
    positions, log_jacobians = jax.jit(jax.vmap(warp.forward))(points)
    jacobians, _ = jax.jit(jax.vmap(jax.jacfwd(warp.forward, has_aux=True)))(points)
    np.testing.assert_allclose(warp.inverse(np.asarray(positions)), points, atol=1e-6)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_jacobians, atol=1e-6)


def test_a_gaussian_gets_no_warp():
    assert fit_warp(probe(0.0), funnel_draws(0), 1.0) is None


def test_draws_from_the_mouth_show_where_the_neck_is():
    rows = funnel_draws(0.5)
    warp = fit_warp(probe(0.5), rows[rows[:, 0] > -2], 1.0)
    # Here the neck is 0.0025 wide: a tenth of what a regression without the gradient can resolve.
    assert abs(warp.inverse(np.array([[-12.0, 0, 0]]))[0, 1:]).max() < 0.5


@pytest.mark.parametrize(("slope", "neck"), [(0.5, None), (0.3, 0)])
def test_a_neck_is_reported_only_if_the_warp_leaves_it_narrow(slope, neck):
    rows = funnel_draws(slope)
    warp = fit_warp(probe(slope), rows, 1.0)
    assert unopened_neck(probe(0.5, warp), warp.inverse(rows)) == neck


def test_a_warp_joins_the_summits_of_a_ridge_but_never_two_modes():
    def joined(logdensity, rows):
        start = Probe(make_target(logdensity, rows[0]))
        summits = rows[[rows[:, 0].argmin(), rows[:, 0].argmax()]] * [0.5, 0.25]
        fitted = Fit(start.target, start, tuple(Component(x, np.eye(2), 0.0, True) for x in summits), (), ())
        explorer, warp = Explorer(Problem(fitted, None, np.zeros(2), 1.0, None, rng)), fit_warp(start, rows, 1.0)
        explorer.log_evidence, warped = 2.0, fitted.warped(warp, warp.inverse(rows), 2.0)
        return explorer.joins_modes(warped, Law.around(warped))

    def banana(x, apart):
        return -((abs(x[0]) - apart) ** 2 + (x[1] - x[0] ** 2) ** 2) / 2

    rng = np.random.default_rng(0)
    for apart, expected in ((0.0, True), (4.0, False)):
        first = rng.normal(size=6000) + apart * rng.choice([-1, 1], 6000)
        rows = np.column_stack([first, first**2 + rng.normal(size=6000)])
        assert joined(functools.partial(banana, apart=apart), rows) == expected


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kkt", "brownian-restore", "adaptive-restore"])
def test_a_banana_is_straightened_for_each_recipe(key, precision, method):
    example = hard_targets.curved()
    result = js.estimate(key, example.logdensity, example.initial_position, method=method)
    assert "change of variables" in result.summary()
    assert_mean(result, example.mean, max_stderr=0.014 * example.sd)
    if method != "adaptive-restore":
        assert_evidence(result, example.log_evidence, max_stderr=0.02)


# The coaching effects of Rubin (1981), and their standard errors.
EFFECTS, ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsamplers.ReliabilityWarning")  # the neck is about as deep as a warp can open
def test_centred_eight_schools(key, x64):
    def logdensity(x):
        log_scale, mean, effects = x[0], x[1], x[2:]
        prior = -jnp.log1p(jnp.exp(2 * log_scale) / 25) - 7 * log_scale - mean**2 / 50
        squares = (effects - mean) ** 2 * jnp.exp(-2 * log_scale) + ((EFFECTS - effects) / ERRORS) ** 2
        return prior - squares.sum() / 2

    log_scale = np.linspace(-25, 8, 4001)
    precisions = 1 / (ERRORS**2 + np.exp(2 * log_scale)[:, None])
    total = precisions.sum(axis=1) + 1 / 25
    mean = precisions @ EFFECTS / total
    fit = np.log(precisions).sum(axis=1) - np.log(total) - precisions @ EFFECTS**2 + total * mean**2
    weights = special.softmax(log_scale - np.log1p(np.exp(2 * log_scale) / 25) + fit / 2)
    result = js.estimate(key, logdensity, np.zeros(10), fn=lambda x: x[:2])
    assert_mean(result, [weights @ log_scale, weights @ mean], max_stderr=[0.02, 0.05])
