"""The Rhee and Glynn estimators for processes (Corenflos, Sutton and Chopin 2023, section 2).

Each is a weighted sum or integral along the first process, minus one along the second until they meet. The
weights depend on the time alone, so nothing is stored. Time is cut into cells one lag long, and both
processes are put on the first one's clock.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.trees import as_float, pytree_dataclass


@pytree_dataclass
class Estimator:
    """Build one with the functions of this package. Every field is traced, so all six share compiled code."""

    k: Any
    m: Any
    lag: Any
    ticks_a_lag: Any
    continuous: Any  # integrate between the ticks, or else count the points at them

    @property
    def spacing(self) -> Any:
        return self.lag / self.ticks_a_lag.astype(self.lag.dtype)

    @property
    def last_tick(self) -> Any:
        """Where the plain average ends."""
        return self.m * self.ticks_a_lag + self.continuous

    @property
    def name(self) -> str:
        kind = "CRG" if self.continuous else "DDRG" if self.ticks_a_lag > 1 else "DRG"
        return "A" * int(self.m > self.k) + kind

    def weights(self, tick: Array, time: Array, reached: Array) -> tuple[Array, Array]:
        """The weights in the plain average and in the correction, of a move that heads for `tick`."""
        cell = jnp.where(self.continuous, tick - 1, (tick + self.ticks_a_lag - 1) // self.ticks_a_lag)
        cells = self.m - self.k + 1
        share = jnp.where(self.continuous, time, reached * self.spacing) / (self.lag * cells.astype(time.dtype))
        return share * ((cell >= self.k) & (cell <= self.m)), share * jnp.clip(cell - self.k, 0, cells)


def schedule(k: int, m: int, lag: int) -> tuple[Any, Any, Any]:
    """Check the same three numbers for a pair of chains, where they count iterations."""
    k, m, lag = checks.count("k", k, 0), checks.count("m", m, 0), checks.count("lag", lag)
    if m < k:
        raise ValueError(f"m must be at least k, but m is {m} and k is {k}")
    return np.int32(k), np.int32(m), np.int32(lag)


def corrections(time: Array, k: Any, m: Any, lag: Any) -> Array:
    """How many of a chain's telescoping sums, which start at k, ..., m, have a term at this iteration."""
    return jnp.maximum((time - k) // lag - jnp.maximum(time - m - 1, 0) // lag, 0)


def _make(k: int, m: int, lag: float, *, points: int = 1, continuous: bool = False, least: int = 0) -> Estimator:
    k, m, points = checks.count("k", k, least), checks.count("m", m, least), checks.count("points", points)
    if m < k:
        raise ValueError(f"m must be at least k, but m is {m} and k is {k}")
    if m * points >= checks.MAX_COUNT // 2:
        raise ValueError(f"m is too large for one pair, at {m:,} lags of {points:,} points: run more and shorter pairs")
    lag = as_float(checks.positive("lag", lag))
    return Estimator(np.int32(k), np.int32(m), lag, np.int32(points), np.bool_(continuous))


def drg(k: int, *, lag: float) -> Estimator:
    """The discretised estimator (equation 7): the position at time k × lag, with its correction."""
    return _make(k, k, lag)


def adrg(k: int, m: int, *, lag: float) -> Estimator:
    """The mean of `drg` over k, ..., m (equation 8)."""
    return _make(k, m, lag)


def ddrg(k: int, *, lag: float, points: int) -> Estimator:
    """The doubly discretised estimator (equation 9): `points` evenly spaced times in the lag that ends at k × lag."""
    return _make(k, k, lag, points=points, least=1)


def addrg(k: int, m: int, *, lag: float, points: int) -> Estimator:
    """The mean of `ddrg` over k, ..., m (equation 10)."""
    return _make(k, m, lag, points=points, least=1)


def crg(k: int, *, lag: float) -> Estimator:
    """The continuous estimator (equation 14): the integral over the lag that starts at k × lag."""
    return _make(k, k, lag, continuous=True)


def acrg(k: int, m: int, *, lag: float) -> Estimator:
    """The mean of `crg` over k, ..., m (equation 15). It uses the whole path, and is the one to prefer."""
    return _make(k, m, lag, continuous=True)
