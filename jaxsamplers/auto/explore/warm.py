"""Keeping a fitted map in a result, and starting a later fit from it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.explore.cover import about_as_even
from jaxsamplers.auto.explore.ensemble import Ensemble, put
from jaxsamplers.auto.explore.trajectories import Kernel, watch
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.auto.fit import whole
from jaxsamplers.base.names import leaf_names
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.maps.transport import Transport
from jaxsamplers.results.estimate import Estimate

#: What is fitted of a `NonCentring`.
_READINGS = ("precision", "information", "fields", "fading", "powers", "couplings", "surrogates")


class FittedMap(NamedTuple):
    """That of the heaviest mode. It holds nothing of the model, and so it can be saved."""

    transport: Transport  # these two are without their non-centring
    linear: Transport
    readings: Any  # the fields of that, if there is any
    positions: Any  # of the chains
    step: float
    leapfrogs: int
    variance: float  # of the log ratios. It is 0 for a map that was still being fitted.
    credit: float  # what the search had learnt of how far to doubt a rough mass

    @classmethod
    def of(cls, mode: Mode, credit: float) -> "FittedMap":
        non_centring, walk = mode.transport.non_centring, mode.walk
        transport, linear = (dataclasses.replace(each, non_centring=None) for each in (mode.transport, mode.linear))
        readings = non_centring and tuple(getattr(non_centring, name) for name in _READINGS)
        variance = float(walk.log_ratios.var())
        return cls(transport, linear, readings, walk.positions[-1], mode.step, mode.leapfrogs, variance, credit)


def fitted_map(earlier: Any, position: PyTree) -> FittedMap | None:
    """Check a `warm_start`. A result from `run`, from a batch or from an older release has no map."""
    if not isinstance(earlier, Estimate):
        raise TypeError(f"warm_start must be the result of an earlier estimate, not {type(earlier).__name__}")
    ours = dict(zip(leaf_names(position), Layout.of(position).shapes, strict=True))
    shapes = (shape[1:] for shape in Layout.of(earlier.draws).shapes)
    if list(ours.items()) != list((theirs := dict(zip(leaf_names(earlier.draws), shapes, strict=True))).items()):
        raise ValueError(f"warm_start is from a model with the parameters {theirs}, but this one has {ours}")
    return earlier._map


def resume(ensemble: Ensemble, earlier: FittedMap) -> tuple[Mode, bool] | None:
    """The chains behind the earlier map, and whether it fits as well as it did. None if it is no guide here."""
    settings = SETTINGS.fitting
    non_centring = whole.blank(ensemble.target).non_centring
    if not np.isfinite(ensemble.probe(earlier.positions)[0]).all() or (non_centring is None) != (not earlier.readings):
        return None
    if non_centring:
        numbers = dict(zip(_READINGS, earlier.readings, strict=False))
        blank, non_centring = non_centring, dataclasses.replace(non_centring, **numbers)
        # Another model with the same parameters may have other fields, joint priors, loadings or blocks.
        ours, theirs = ([getattr(each, name) for name in _READINGS] for each in (blank, non_centring))
        if jax.tree.map(np.shape, ours) != jax.tree.map(np.shape, theirs):
            return None
    transport, linear = (dataclasses.replace(each, non_centring=non_centring) for each in earlier[:2])
    if not np.isfinite(points := whole.pull(transport, earlier.positions)).all():
        return None
    ensemble.use(transport)
    kernel = Kernel(earlier.step, earlier.step * earlier.leapfrogs)
    walk = kernel.walk(ensemble, put(points), settings.warm_transitions[0])
    if not walk.log_ratios[-1].var() < settings.lost * (1 + points.shape[1]) or kernel.step < earlier.step / 4:
        return None
    mode = watch(ensemble, Mode(transport, linear, walk, *kernel.shape()), settings.warm_transitions[1])[0]
    return mode, about_as_even(mode.walk.log_ratios.var(), earlier.variance)
