"""Trying the layers that follow a few coordinates."""

import dataclasses

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.fit import conditioners
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps import coordinates
from jaxsamplers.maps.affine import Affine, balance
from jaxsamplers.maps.conditional import Conditional, HyperConditional
from jaxsamplers.maps.coordinates import leaves
from jaxsamplers.maps.crossed import Crossed
from jaxsamplers.maps.modulation import Modulation
from jaxsamplers.maps.sample import Sample
from jaxsamplers.maps.transport import LARGE, Transport

#: A map, and a sample from behind the layer that it has just gained.
Trial = tuple[Transport, Sample]


def conditioned(
    linear: Transport, sample: Sample, chosen: list[int], layout: Layout, rng: np.random.Generator
) -> Trial | None:
    """With both conditional layers, on those of the `chosen` conditioners that turn out to be needed."""
    if layout.size >= LARGE and not _promising(sample, chosen, layout, rng):
        return None
    # Non-centring has opened the necks. To follow noise beyond the draws would shut them.
    held, shape = linear.non_centring is not None, (conditioners.slots_for(layout), leaves(layout))
    layer = Conditional.fit(sample.training, chosen, *shape, held=held)
    if 0 < len(needed := conditioners.needed(layer, sample.held_out, chosen, layout)) < len(chosen):
        layer, chosen = Conditional.fit(sample.training, needed, *shape, held=held), needed
    if not np.isfinite(sample := sample.behind(layer)).all():
        return None
    hyper = _hyper(HyperConditional.over(layer, linear.hyper.conditional), sample, len(chosen), rng, held=held)
    return dataclasses.replace(linear, hyper=hyper, conditional=layer), sample.behind(hyper)


def _promising(sample: Sample, chosen: list[int], layout: Layout, rng: np.random.Generator) -> bool:
    """Whether a conditional layer helps a few coordinates. To fit it to all of a large map is most of a fit's cost."""
    leaf = leaves(layout)
    columns = np.array([*chosen, *np.setdiff1d(coordinates.representatives(leaf, rng), chosen)])
    some = Sample(*(rows[:, columns] for rows in sample))
    layer = Conditional.fit(some.training, list(range(len(chosen))), len(chosen), leaf[columns])

    def divergence(part: Sample) -> float:
        points, gradients = ((rows - rows.mean(axis=0))[:, len(chosen) :] for rows in part.held_out)
        scale = balance(points, gradients)
        return Sample(points / scale, gradients * scale).divergence

    return divergence(some.behind(layer)) < SETTINGS.fitting.worthwhile * divergence(some)


def _hyper(
    blank: HyperConditional, sample: Sample, count: int, rng: np.random.Generator, *, held: bool
) -> HyperConditional:
    """The strongest of the `count` conditioners are each tried as the one root, and as one more."""
    settings = SETTINGS.fitting
    among, slots = Sample(*(rows[:, :count] for rows in blank.conditioners(*sample))), len(blank.conditional.select)

    def divergence(part: Sample) -> float:
        return part.held_out.behind(Affine.fit(part, rng)).divergence if np.isfinite(part).all() else np.inf

    roots: list[int] = []
    best, least = blank, divergence(among)
    for candidate in range(min(count - 1, settings.roots + 1)):
        for tried in dict.fromkeys([(candidate,), (*roots, candidate)[-settings.roots :]]):
            layer = Conditional.fit(among.training, list(tried), slots, np.arange(count), held=held)
            if (left := divergence(among.behind(layer))) < settings.worthwhile * least:
                roots, best, least = list(tried), blank._replace(conditional=layer.padded(len(blank.select))), left
    return best


def crossed(blank: Transport, sample: Sample, layout: Layout, rng: np.random.Generator) -> Trial | None:
    """A blank map with crossed effects, and an affine layer behind those."""
    sample = sample.behind(blank.non_centring)
    scales = conditioners.hyperparameters(sample, layout, rng)
    layer = Crossed.fit(sample.training, scales, leaves(layout)) if 0 < len(scales) < layout.size else None
    if layer is None or not np.isfinite(sample := sample.behind(layer)).all():
        return None
    return dataclasses.replace(blank, crossed=layer, affine=Affine.fit(sample, rng)), sample


def modulated(transport: Transport, sample: Sample, layout: Layout, rng: np.random.Generator) -> Trial:
    """With a modulation if that helps, and else as it was. The sample is from behind the sparse layer."""
    if transport.modulation is None:
        return transport, sample
    layer = Modulation.fit(sample.training, transport.affine, transport.modulation.conditioners, leaves(layout))
    if np.isfinite(behind := sample.behind(layer)).all():
        affine = Affine.fit(behind, rng)
        if behind.held_out.behind(affine).divergence < sample.held_out.behind(transport.affine).divergence:
            return dataclasses.replace(transport, modulation=layer, affine=affine), behind
    return transport, sample
