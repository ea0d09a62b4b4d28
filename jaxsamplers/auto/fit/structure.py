"""Fitting the layers that come from the position's structure: a model's hierarchy, and its series."""

import math

import numpy as np

from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.cosines import CosineBasis, Series
from jaxsamplers.maps.non_centring import NonCentring

_SHORTEST = 32  # entries of a series
_GAIN = 0.6  # cosines must leave less than this share of a leaf's divergence


def behind_non_centring(non_centring: NonCentring | None, sample: Sample) -> Sample:
    return sample if non_centring is None else Sample(*non_centring.fold_rows(*sample)[:2])


def choose_basis(sample: Sample, layout: Layout, rng: np.random.Generator) -> CosineBasis:
    """The leaves whose cosine coefficients are much closer to independent than their entries."""

    def dependence(part: Sample) -> float:
        return float(np.mean(np.log(part.points.std(axis=0) * part.gradients.std(axis=0) / _stein(part))))

    chosen, start = [], 0
    for shape in layout.shapes:
        series = Series(start, shape[0] if shape else 1, math.prod(shape[1:]))
        start = series.span.stop
        if series.length < _SHORTEST or not series.width:
            continue
        part, alone = Sample(*(rows[:, series.span] for rows in sample)), CosineBasis((series._replace(start=0),))
        # The first cosine is the mean, which helps exchangeable effects as much in any order.
        order = rng.permutation(series.length * series.width)
        shuffled = Sample(*(rows[:, order] for rows in part)).behind(alone)
        if dependence(part.behind(alone)) + 0.01 < _GAIN * min(dependence(part), dependence(shuffled)):
            chosen.append(series)
    return CosineBasis(tuple(chosen))


def _stein(sample: Sample) -> np.ndarray:
    """Minus each coordinate's covariance with its gradient, which would be 1 but for noise."""
    return np.clip(-np.mean((sample.points - sample.points.mean(axis=0)) * sample.gradients, axis=0), 0.5, 2)
