"""The conditional normal law of a latent series, given a Gaussian reading of each of its states.

A backward information filter gathers the readings of all later states into one of each state. Given the state before
it, each shock is then a partially non-centred effect with that reading. This is the Cholesky factor of a tridiagonal
precision, so it is exact for a linear Gaussian model at any persistence and scale, at a cost linear in the length.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamplers.maps.recursions import Coefficients
from jaxsamplers.maps.site_laws import Prior


class Markov:
    """As the laws in `site_laws` do. Entries of the site that are no shocks stay as they are."""

    def __init__(self, series: Coefficients, prior: Prior, precision: Array, information: Array) -> None:
        self.series, self.cut = series, functools.partial(series.span.cut, shape=precision.shape)
        self.prior, precision, information = Prior(*map(self.cut, prior)), self.cut(precision), self.cut(information)
        # From here on x_t = φ x_(t-1) + drift + step z, for a standard normal z.
        self.step, self.drift = series.response * self.prior.scale, series.drift + series.response * self.prior.location
        later = _shifted(series.persistence, back=True)
        self.precision = _riccati(precision * series.factor**2, later**2, _shifted(self.step**2, back=True))
        self.share = 1 / (1 + self.precision * self.step**2)
        self.carried = later * _shifted(self.share, back=True)
        own = series.factor * (information - precision * series.offset)
        self.information = _linear(self.carried, own - self.carried * _shifted(self.precision * self.drift, True), True)
        self.root = jnp.sqrt(self.share)
        self.spread = self.prior.scale * self.root

    def _mean(self, states: Array) -> Array:
        """Of each z, given the state before it."""
        expected = self.series.persistence * _shifted(states) + self.drift
        return self.share * self.step * (self.information - self.precision * expected)

    def _standard(self, value: Array) -> tuple[Array, Array]:
        """The z of a site, and its states."""
        shocks = (self.cut(value) - self.prior.location) / self.prior.scale
        return shocks, _linear(self.series.persistence, self.drift + self.step * shocks, False)

    def value(self, source: Array) -> Array:
        noise = self.root * self.cut(source)
        pushes = self.share * (self.drift + self.step**2 * self.information) + self.step * noise
        shocks = self._mean(_linear(self.share * self.series.persistence, pushes, False)) + noise
        return self.series.span.paste(self.prior.location + self.prior.scale * shocks, source)

    def source(self, value: Array) -> Array:
        shocks, states = self._standard(value)
        return self.series.span.paste((shocks - self._mean(states)) / self.root, value)

    def evidence(self, value: Array, pulled: Array) -> tuple[Array, Array, Array]:
        (shocks, states), series = self._standard(value), self.series
        whole, prior = self.cut(pulled) / (self.step * self.root), -shocks / self.step
        slope = whole - self.carried * _shifted(whole, True) - prior + _shifted(series.persistence * prior, True)
        found = (
            series.offset + series.factor * states,
            (series.factor * self.step * self.root) ** 2,
            slope / series.factor,
        )
        read, variance, slope = (series.span.paste(part, jnp.zeros_like(value)) for part in found)
        return read, variance, slope


def _shifted(series: Array, back: bool = False) -> Array:
    """The entry before each, or going `back` the one after it, with 0 beyond the end."""
    edge = jnp.zeros_like(series[:1])
    return jnp.concatenate([series[1:], edge] if back else [edge, series[:-1]])


def _run(advance: Callable[..., Array], series: tuple[Array, ...], back: bool) -> Array:
    return jax.lax.scan(
        lambda last, row: (advance(last, *row),) * 2, jnp.zeros_like(series[0][0]), series, reverse=back
    )[1]


# With derivatives of their own, these loops store only their results.
@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _linear(factors: Array, terms: Array, back: bool) -> Array:
    """y = factor y' + term, where y' is the last result."""
    return _run(lambda last, term, factor: factor * last + term, (terms, factors), back)


@_linear.defjvp
def _linear_jvp(back: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    results = _linear(*primals, back)
    return results, _linear.fun(primals[0], tangents[0] * _shifted(results, back) + tangents[1], back)


@jax.custom_jvp
def _riccati(terms: Array, factors: Array, variances: Array) -> Array:
    """y = term + factor y' / (1 + variance y'), backwards in time."""
    return _run(lambda last, a, f, v: a + f * last / (1 + v * last), (terms, factors, variances), True)


@_riccati.defjvp
def _riccati_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    (_, factors, variances), results = primals, _riccati(*primals)
    share = 1 / (1 + variances * (last := _shifted(results, True)))
    terms = tangents[0] + share * last * (tangents[1] - factors * share * last * tangents[2])
    return results, _linear.fun(factors * share**2, terms, True)
