"""The sparse factor, fitted to Gaussians whose precision is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxsamplers as js
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.precision import precision as read_precision
from jaxsamplers.maps.sample import Sample
from jaxsamplers.maps.sparse import Sparse
from tests.exact import assert_evidence, assert_mean

SIDE = 18
SIZE = SIDE * SIDE
LAYOUT = Layout.of(np.zeros(SIZE))


def laplacian(edges):
    return np.diag(edges.sum(axis=1)) - edges


def path(size):
    return np.eye(size, k=1) + np.eye(size, k=-1)


LATTICE = laplacian(np.kron(path(SIDE), np.eye(SIDE)) + np.kron(np.eye(SIDE), path(SIDE)))
PRECISIONS = {
    "a lattice": LATTICE + 0.2 * np.eye(SIZE),
    "a lattice that sums to zero": LATTICE + 0.2 * np.eye(SIZE) + 1,
    "a series": laplacian(path(SIZE)) + 0.01 * np.eye(SIZE),
    "groups of three": np.kron(np.eye(3) + 4, np.eye(SIZE // 3)),
}


def draws(matrix, rng, count=600):
    points = linalg.solve_triangular(linalg.cholesky(matrix), rng.normal(size=(SIZE, count))).T
    return Sample(points, -points @ matrix)


def test_a_precision_is_read_exactly():
    matrix = PRECISIONS["a lattice"]
    diagonal, rest = read_precision(draws(matrix, np.random.default_rng(0)), LAYOUT)
    np.testing.assert_allclose(np.diag(diagonal) + rest.toarray(), matrix, atol=1e-6)


@pytest.mark.parametrize("name", PRECISIONS)
def test_the_factor_leaves_little_for_a_low_rank(name):
    rng = np.random.default_rng(0)
    order, units = rng.permutation(SIZE), rng.lognormal(0, 2, SIZE)
    matrix = PRECISIONS[name][np.ix_(order, order)] * np.outer(units, units)
    sample, fresh = draws(matrix, rng), draws(matrix, rng)
    plain, factored = (
        fresh.behind(layer, Affine.fit(sample.behind(layer), rng)).divergence
        for layer in (Sparse.identity(SIZE), Sparse.fit(sample, LAYOUT))
    )
    assert factored < min(plain / 10, 3)


def test_independent_coordinates_get_no_entry():
    points = np.random.default_rng(0).logistic(size=(600, SIZE))
    assert not Sparse.fit(Sample(points, -np.tanh(points / 2)), LAYOUT).chunks


@pytest.mark.slow
def test_two_modes_on_a_lattice_are_right(key, precision):
    order = np.random.default_rng(0).permutation(SIZE)
    matrix = PRECISIONS["a lattice"][np.ix_(order, order)]

    def logdensity(x):
        return jnp.logaddexp(-(x - 3) @ matrix @ (x - 3) / 2, np.log(3) - (x + 3) @ matrix @ (x + 3) / 2)

    result = js.estimate(key, logdensity, np.full(SIZE, 3.0), fn=lambda x: x[0], target_ess=2000)
    assert_mean(result, -1.5, max_stderr=0.07)
    assert_evidence(result, np.log(4) - np.linalg.slogdet(matrix / (2 * np.pi))[1] / 2, max_stderr=0.05)
