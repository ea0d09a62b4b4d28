"""A position at which a model has a density."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxsamplers.base.tracing import Model
from jaxsamplers.results.parameters import Sites
from jaxsamplers.targets.target import logdensities_at, make_target

_FROM_PRIOR, _SCATTERED, _AT_ONCE = 512, 128, 16


def inside(logdensity: Model, default: Sites) -> Sites:
    """The default, or else a draw from the prior, or else a point near the default. With none, `estimate` says so."""

    def search() -> Sites:
        target = make_target(logdensity, default)
        for positions in _candidates(logdensity, default):
            values = logdensities_at(target, np.array([target.layout.flatten(position) for position in positions]))
            if np.isfinite(values).any():
                return positions[np.where(np.isfinite(values), values, -np.inf).argmax()]
        return default

    # In float64 the program is the one that `estimate` checks the rounding with.
    with contextlib.suppress(Exception), jax.enable_x64(True):
        return search()
    return search()


def _candidates(logdensity: Model, default: Sites) -> Iterator[list[Sites]]:
    yield [default]
    assert logdensity.prior is not None
    rng = np.random.default_rng(0)
    drawn = logdensity.prior(rng, _FROM_PRIOR)
    radii = np.concatenate([np.resize([1.0, 2, 4, 8], _FROM_PRIOR), np.geomspace(2, 20, _SCATTERED)])

    def leaf(name: str, index: int) -> np.ndarray:
        near = np.nan_to_num(default[name], posinf=0, neginf=0) + radii[index] * rng.uniform(-1, 1, default[name].shape)
        row = drawn[name][index] if index < _FROM_PRIOR else near
        return np.where(np.isnan(row), near, row).astype(default[name].dtype)

    for first in range(0, len(radii), _AT_ONCE):
        yield [{name: leaf(name, index) for name in default} for index in range(first, first + _AT_ONCE)]
