"""The conditional normal law of a non-centred Gaussian process, as polynomials in its few hyperparameters.

The exact law takes two factorisations and their derivatives, which make an evaluation over three times as dear. But its
mean and its triangular root are smooth functions of the hyperparameters, and any such functions give a change of
variables. So they are worked out once on a design, and fitted by least squares. Data that ask for a closer fit also
narrow the range that it must hold on.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import linear
from jaxsamplers.maps.site_laws import Prior, read_through

_DEGREES = {1: 10, 2: 7, 3: 5, 4: 4}  # by the number of hyperparameters
_SMALLEST = 24  # entries of a site. With fewer the exact law is cheap.
_NUMBERS = 2**21  # in the coefficients, of which each lane takes a copy in a run with several maps
#: The polynomials are in tanh(s / this), for whitened hyperparameters s, so that far out they level off.
_REACH = 4.0
_POINTS, _EDGE = 3, 0.85  # of the design for each term, and the greatest size of that tanh on it
_FLATTER, _LEAST = 3.0, 1e-5  # A point weighs the normal density at this temperature, and at least this much.


@functools.cache
def _exponents(count: int) -> np.ndarray:
    """A row for each term."""
    degree = _DEGREES[count]
    return np.array([row for row in itertools.product(range(degree + 1), repeat=count) if sum(row) <= degree])


def _terms(squashed: Any, xp: Any) -> Any:
    """Products of Chebyshev polynomials. The hyperparameters are on the first axis, and then so are the terms."""
    exponents, orders = _exponents(len(squashed)), [xp.ones_like(squashed), squashed]
    for _ in range(exponents.max() - 1):
        orders.append(2 * squashed * orders[-1] - orders[-2])
    table = xp.stack(orders, axis=1)
    return math.prod(table[index][column] for index, column in enumerate(exponents.T))


class Surrogate(NamedTuple):
    """z = m + (I + N) (exp(d) u), with N strictly upper triangular. The coefficients of each have an axis of terms."""

    centre: Any
    whitening: Any
    mean: Any  # these two have it last
    log_scale: Any
    mixing: Any  # and this has it first

    @classmethod
    def identity(cls, size: int, hyperparameters: int) -> "Surrogate | None":
        """None where the exact law is to be used."""
        if hyperparameters not in _DEGREES or size < _SMALLEST:
            return None
        if (terms := len(_exponents(hyperparameters))) * size**2 > _NUMBERS:
            return None
        coefficients = np.zeros((size, terms)), np.zeros((size, terms)), np.zeros((terms, size, size))
        return cls(np.zeros(hyperparameters), np.eye(hyperparameters), *coefficients)

    def fit(self, draws: np.ndarray, exact: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]) -> "Surrogate":
        """About these rows of hyperparameters. At any rows, `exact` gives the precision's root C, and Cᵀ m."""
        (terms, size), count = self.mixing.shape[:2], draws.shape[1]
        centre, (variances, axes) = draws.mean(axis=0), np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
        root = axes * np.sqrt(np.maximum(variances, 1e-12 * (1 + variances[-1])))
        # An additive recurrence fills the cube evenly, and the cosine moves its points to where polynomials need them.
        evenly = np.arange(1, _POINTS * terms + 1)[:, None] * np.sqrt([2, 3, 5, 7][:count]) % 1
        whitened = _REACH * np.arctanh(squashed := _EDGE * np.cos(np.pi * evenly))
        inner, shift = (np.asarray(part, float) for part in exact(centre + whitened @ root.T))
        if (sound := np.isfinite(inner).all(axis=(1, 2)) & np.isfinite(shift).all(axis=1)).sum() < terms:
            return self
        roots = np.triu(np.linalg.inv(inner[sound].mT))
        scales = roots.diagonal(0, 1, 2)
        weights = np.sqrt(np.exp(-np.vecdot(whitened, whitened) / (2 * _FLATTER)) + _LEAST)[sound]
        solver = np.linalg.pinv(weights[:, None] * _terms(squashed[sound].T, np).T, 1e-6) * weights
        mean, mixing = np.vecdot(roots, shift[sound, None]), np.triu(roots / scales[:, None], 1)
        mixing = (solver @ mixing.reshape(len(mixing), -1)).reshape(terms, size, size)
        return Surrogate(centre, np.linalg.inv(root), (solver @ mean).T, (solver @ np.log(scales)).T, mixing)


class Interpolated:
    """As `JointNonCentred` does. It runs the model's own factorisation only for `evidence`."""

    def __init__(self, surrogate: Surrogate, hyperparameters: Array, prior: Prior, precision: Array, _: Array) -> None:
        self.mixing, self.prior, self.precision = surrogate.mixing, prior, precision
        self.terms = _terms(
            jnp.tanh(linear.apply(surrogate.whitening, hyperparameters - surrogate.centre) / _REACH), jnp
        )
        self.mean, self.spread = (
            linear.apply(surrogate.mean, self.terms),
            jnp.exp(linear.apply(surrogate.log_scale, self.terms)),
        )

    def value(self, source: Array) -> Array:
        scaled = self.spread * source
        parts = linear.apply(self.mixing.reshape(-1, len(source)), scaled).reshape(-1, len(source))
        return self.mean + scaled + jnp.sum(self.terms[:, None] * parts, axis=0)

    def _solve(self, vector: Array, turned: str) -> Array:
        matrix = jnp.tensordot(self.terms, self.mixing, 1, precision="highest")
        return jax.scipy.linalg.solve_triangular(matrix, vector, turned, unit_diagonal=True)

    def source(self, value: Array) -> Array:
        return self._solve(value - self.mean, "N") / self.spread

    def evidence(self, value: Array, pulled: Array) -> tuple[Array, Array, Array]:
        return read_through(self.prior, self.precision, value, self._solve(pulled / self.spread, "T"))
