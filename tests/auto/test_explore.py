"""Exploring alone. The targets are branches of one function, so that they share a compiled program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamplers as js
from jaxsamplers.auto.check.precision import Inspector
from jaxsamplers.auto.explore.budget import budget
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble, move, put
from jaxsamplers.auto.explore.refine import refine
from jaxsamplers.auto.explore.survey import explore
from jaxsamplers.auto.fit import whole
from jaxsamplers.engine.stepping import Stepper
from jaxsamplers.targets.target import make_target

LOG_VOLUME = 1.5 * np.log(2 * np.pi)
SCALE = np.diag([1e-3, 1.0, 1e3]) @ np.array([[1, 0, 0], [0.9, 0.4, 0], [-0.5, 0.2, 1]])
CENTRES, WIDTHS = np.array([[0, 0, 0], [25, 0, 0], [3000, -700, 1900]]), np.array([1.0, 0.5, 0.2])


def normal(x):
    return -jnp.sum(x**2) / 2


IMPROPER = {
    "sign flipped": lambda x: -normal(x),
    "unused coordinate": lambda x: normal(x[:2]),
    "linear": lambda x: normal(x[:2]) + x[2],
    "only differences": lambda x: normal(x[:2] - x[1:]),
    "separable data": lambda x: normal(x[:2]) + jax.nn.log_sigmoid(x[2]),
    "plateau": lambda x: normal(x[:2]) + jnp.logaddexp(normal(x[2]), -8.0),
    "slow decay": lambda x: normal(x[:2]) - jnp.log1p(x[2] ** 2) / 2,
}
BEYOND_FLOAT32 = {
    "large value": lambda x: normal(x) - 1e8,
    "large position": lambda x: normal((x - 1e5) * 100),
    "cancellation": lambda x: (normal(x) - 3e7 * jnp.cos(1e-6 * x[0])) + 3e7,
}
TARGETS = IMPROPER | BEYOND_FLOAT32
TARGETS |= {
    "scales far apart": lambda x: normal(np.linalg.inv(SCALE) @ x - 20),
    "three modes": lambda x: jax.nn.logsumexp(
        -jnp.sum((x - CENTRES) ** 2, 1) / (2 * WIDTHS**2) + np.log([5, 3, 2] / WIDTHS**3)
    ),
    "funnel": lambda x: -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - x[0],
    "low floor": lambda x: normal(x[:2]) + jnp.log(jnp.exp(normal(x[2])) + 1e-10),
    "coarse rounding": lambda x: normal(x) - 1e6,
    "wrong gradient": lambda x: normal(x) + 0.5 * jax.lax.stop_gradient(x).sum(),
    "cancels far out": lambda x: (
        normal(x)
        + jax.lax.lgamma(9 + jnp.exp(x[0]) + 1)
        - jax.lax.lgamma(9 + jnp.exp(x[0]))
        - jnp.log(9 + jnp.exp(x[0]))
    ),
    "kinks": lambda x: normal(x) - jnp.sum(abs(jnp.sin(np.array([20.0, 21, 22]) * x))) / 10,
}


def any_target(x, index):
    return jax.lax.switch(index, list(TARGETS.values()), x)


def chains_on(name):
    target = make_target(any_target, np.zeros(3), (list(TARGETS).index(name),))
    return Ensemble(target, None, np.random.default_rng(0), lambda *_: None)


def explored(name, *starts):
    points, ensemble = np.array(starts or [[0.1, 0.2, 0.3]], float), chains_on(name)
    with np.errstate(all="ignore"):
        inspector = Inspector.of(any_target, points[0], ensemble.target.args, may_widen=False)
        modes, *_, warnings = explore(ensemble, points, 1000, inspector)
    assert ensemble.spent < len(modes) * budget(1000)
    return modes, warnings


@pytest.mark.parametrize(
    ("name", "log_evidence"),
    [("scales far apart", LOG_VOLUME + np.log(0.4)), ("funnel", LOG_VOLUME + np.log(3))],
)
@pytest.mark.slow
def test_a_map_that_can_be_exact_is(precision, name, log_evidence):
    (mode,), warnings = explored(name)
    assert warnings == ()
    np.testing.assert_allclose(mode.walk.log_ratios, log_evidence, atol=0.05)


@pytest.mark.slow
def test_modes_come_from_the_search_and_from_starts():
    modes, _ = explored("three modes", [1, 1, 1], CENTRES[2] + 1)
    masses = np.exp([mode.walk.log_ratios.mean() - LOG_VOLUME for mode in modes])
    np.testing.assert_allclose(masses, [5, 3, 2], rtol=0.02)


@pytest.mark.parametrize("name", IMPROPER)
def test_improper_targets_are_refused(precision, name):
    with pytest.raises(js.SamplingError, match="improper"):
        explored(name)


@pytest.mark.parametrize("name", BEYOND_FLOAT32)
def test_a_target_beyond_float32_says_to_turn_on_x64(name):
    with pytest.raises(js.SamplingError, match="x64"):
        explored(name)
    with jax.enable_x64(True):
        assert explored(name)[1] == ()


@pytest.mark.parametrize(("name", "word"), [("low floor", "improper"), ("coarse rounding", "x64")])
def test_a_milder_fault_is_warned_of(name, word):
    assert word in explored(name)[1][0]


@pytest.mark.parametrize("name", ["wrong gradient", "kinks"])
def test_other_roughness_is_not_taken_for_rounding(name):
    assert explored(name)[1] == ()


def test_how_a_play_is_divided_into_calls_changes_nothing(monkeypatch):
    starts = np.random.default_rng(1).normal(size=(CHAINS, 3))
    turns = [put(starts), *(move(0.8, 1 + turn % 3, paced=True, kept=turn % 2 == 0) for turn in range(40))]

    def played(room):
        monkeypatch.setattr(Stepper, "room", lambda *_: room)
        return chains_on("funnel").play(turns, "points", "values", "accepted", "paces")

    points, values, accepted, paces = together = played(32)
    chex.assert_trees_all_equal(together, played(1), played(7))
    np.testing.assert_allclose(points[0], starts, rtol=1e-6)
    np.testing.assert_allclose(values, points, atol=1e-5)  # each record is of its own turn alone
    assert len(points) == 21
    assert 0.3 < accepted[1:].mean() < accepted.max() <= 1
    assert len(np.unique(paces[-1])) > 3


def test_chains_that_find_a_known_mode_are_given_up_before_any_fit(monkeypatch):
    (mode,), _ = explored("funnel")
    monkeypatch.setattr(whole, "fit_map", lambda *_, **__: pytest.fail("a map was fitted"))
    with np.errstate(all="ignore"):
        assert refine(chains_on("funnel"), mode, 1000, np.inf, lambda _: True)[0].transport is mode.transport


def test_a_summit_of_rounding_is_not_believed():
    assert len(explored("cancels far out", [0.1, 0.2, 0.3], [45, 0, 0])[0]) == 1
