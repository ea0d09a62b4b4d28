"""The pieces of a batch that have an invariant of their own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxsamplers.adaptation import replicates
from jaxsamplers.adaptation.proposal import Proposal
from jaxsamplers.auto.batch import groups
from jaxsamplers.auto.batch.datasets import DataSets
from jaxsamplers.auto.batch.model import Subject
from jaxsamplers.auto.batch.totals import Totals
from jaxsamplers.engine.vectorise import gamma
from jaxsamplers.maps.centring import Centring
from tests.exact import assert_sample_mean

PADDED = {
    "a mean": lambda x, y, rows: -jnp.mean((y - x[0]) ** 2) - rows * x[1] ** 2,
    "the last rows": lambda x, y, rows: -jnp.sum((jnp.cumsum(y)[-2:] - x) ** 2) - jax.nn.logsumexp(y * x[0]),
    "a product": lambda x, y, rows: -(residual := y - x[0]) @ residual,
    "lags": lambda x, y, rows: -jnp.sum((y[1:] - x[0] * y[:-1]) ** 2) - y[-1] * x[1],
    "a filter": lambda x, y, rows: jax.lax.scan(lambda last, one: (x[0] * last / 4 - one**2, None), x[1], y)[0],
    "segments": lambda x, y, rows: -jnp.sum((jnp.zeros(2).at[(y > 0).astype(int)].add(y) - x) ** 2),
}
UNPADDED = {
    "a median": lambda x, y, rows: -jnp.sum((jnp.median(y) - x) ** 2),
    "a constant from the length": lambda x, y, rows: -jnp.sum((y - x[0]) ** 2) - np.log(len(y)),
    "a branch on the length": lambda x, y, rows: -jnp.sum((y - x[0]) ** (2 if len(y) > 4 else 4)),
}


@pytest.mark.parametrize("name", PADDED | UNPADDED)
def test_rows_are_padded_only_where_that_changes_nothing(name):
    function, rng, position = (PADDED | UNPADDED)[name], np.random.default_rng(0), np.array([0.7, -0.3], np.float32)
    datasets = DataSets.of([(rng.normal(size=rows), rows) for rows in (9, 3, 6, 4)])
    found = groups.divide(Subject.of(function, position, (), None, datasets[0]), datasets)
    assert len(found) == (1 if name in PADDED else 4)
    for group in found:
        values = jax.jit(jax.vmap(functools.partial(group.family().logdensity, position)))
        exact = [jax.jit(function, static_argnums=2)(position, *datasets[member]) for member in group.members]
        np.testing.assert_allclose(values(groups.working(group.take(group.members))), exact, rtol=1e-5)


def test_the_proposal_draws_from_the_density_that_it_states():
    inverse = jnp.array([[1.0, 3, 0], [0, 4, 1], [2, 0, 9]])
    proposal = Proposal(jnp.zeros(3), None, inverse, jnp.array([0.6, 0.1, 0.3]), None, None, None)
    points = jax.jit(proposal.draw, static_argnums=1)(np.array([1, 2], np.uint32), 200_000)
    logs = np.asarray(jax.jit(proposal.log_density)(points))
    for centre in (np.zeros(3), 5 * np.asarray(proposal.lines[:, 0])):  # in the middle, and far along a line
        weights = np.exp(stats.norm.logpdf(points.T, centre).sum(axis=1) - logs)
        assert_sample_mean(weights, 1.0, max_stderr=0.02)


def test_centring_is_inverted_and_states_its_jacobian(x64):
    layer = Centring(np.array([0, 0, 0]), jnp.array([0, 2.0, 0.3]), jnp.array([0, -1.0, 0.5]))
    point = jnp.array([[0.4], [-1.2], [0.8]])
    image, log_jacobian = layer.forward(point)
    np.testing.assert_allclose(layer.inverse(image), point)
    jacobian = jax.jacobian(lambda z: layer.forward(z[:, None])[0][:, 0])(point[:, 0])
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], log_jacobian[0])


@given(st.integers(0, 10**6), st.lists(st.floats(-30, 30), min_size=1, max_size=4))
def test_blocks_on_any_scales_merge_to_the_sums_of_all(seed, levels):
    rng, totals = np.random.default_rng(seed), Totals(1, 1, 1, 0, np.dtype(float))
    logs, values = (rng.normal(np.array(levels)[:, None], 1, (len(levels), 20)) for _ in range(2))
    for log, value in zip(logs, values, strict=True):
        weight, centre = np.exp(log - log.max()), rng.normal()
        total = weight * (value - centre)
        sums = centre, total.sum(), total @ total, total @ weight, total @ (value - centre), abs(total).max()
        block = replicates.Block(20, log.max(), weight.sum(), weight @ weight, *np.array(sums)[:, None], 0, 0)
        totals.add(np.array([0]), replicates.Block(*(np.array([part]) for part in block)), totals.draws, rng)
    weights, values = special.softmax(logs.ravel()), values.ravel()
    mean, count = weights @ values, len(values)
    np.testing.assert_allclose(totals.sums.centre[0], mean, atol=1e-9)
    np.testing.assert_allclose(totals.variance[0], weights @ (values - mean) ** 2, rtol=1e-6)
    np.testing.assert_allclose(
        totals.stderr[0] ** 2, weights**2 @ (values - mean) ** 2 * count / (count - 1), rtol=1e-6
    )
    np.testing.assert_allclose(totals.log_mean_weight, special.logsumexp(logs) - np.log(count), atol=1e-9)


@pytest.mark.parametrize(("ours", "exact"), [(gamma.lgamma, special.gammaln), (gamma.digamma, special.digamma)])
def test_the_gamma_functions_are_right_to_rounding(precision, ours, exact):
    points = np.concatenate([np.geomspace(1e-20, 1e25, 500), np.arange(-20, 20, 0.25) + 0.11]).astype(precision)
    tolerance = 50 * np.finfo(precision).eps
    np.testing.assert_allclose(jax.jit(ours)(points), exact(points.astype(float)), tolerance, 4 * tolerance)
    edges = np.array([0, -1, -2, np.inf, np.nan], precision)
    np.testing.assert_array_equal(jax.jit(ours)(edges), exact(edges))
