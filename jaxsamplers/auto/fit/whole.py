"""Fitting a whole map, layer by layer from the target's side."""

import dataclasses

import numpy as np

from jaxsamplers.auto.fit import drivers, structure, ties
from jaxsamplers.auto.fit.affine import balance, fit_affine, rank_for
from jaxsamplers.auto.fit.bend import fit_bend
from jaxsamplers.auto.fit.crossed import fit_crossed
from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.auto.fit.stretch import fit_stretch
from jaxsamplers.auto.fit.sway import fit_sway
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.bend import Bend, Crown
from jaxsamplers.maps.sites import Sites
from jaxsamplers.maps.stretch import Stretch
from jaxsamplers.maps.sway import Sway
from jaxsamplers.maps.ties import Ties
from jaxsamplers.maps.transport import LARGE, Transport
from jaxsamplers.maps.waves import Waves
from jaxsamplers.targets.target import Target

_ROOTS = 3  # drivers of the drivers
_NEGLIGIBLE = 1e-3  # a divergence
_WORTHWHILE = 0.9  # a bend must leave less than this share of the divergence on the held-out chains
_STRETCHED = 0.7  # the same for a stretch, in a large map
#: Crossed effects cost a second compiled program and a factorisation at each point. They are tried from this
#: divergence up, must leave less than this share of it, and need d³ under this many times the model's largest array.
_POOR, _DECISIVE, _AFFORDABLE = 4.0, 0.25, 300


def blank(target: Target) -> Transport:
    """The identity, but for a model's own non-centring. Every fitted map has these shapes."""
    size, sites = target.dimension, Sites.non_centred(target.function, target.layout)
    affine = Affine.diagonal(np.zeros(size), np.ones(size), rank_for(size))
    bend = Bend.identity(size, drivers.slots_for(target.layout))
    crown = Crown.over(bend, Bend.identity(len(bend.select), min(len(bend.select), _ROOTS)))
    rounds, small = ties.rounds_for(size), drivers.small(target.layout)
    sway = Sway.identity(size, small) if rounds and len(small) else None
    return Transport(Stretch.identity(size), affine, Ties.identity(size, rounds), crown, bend, Waves(), sites, sway)


def pull(transport: Transport, positions: np.ndarray) -> np.ndarray:
    """The points that a map takes to these rows."""
    sample = structure.behind_sites(transport.sites, Sample(positions, np.zeros_like(positions)))
    return sample.behind(*reversed(transport.inner)).points


def _outer(old: Transport, sample: Sample) -> tuple[Transport, Sample]:
    sites = old.sites and structure.fit_sites(old.sites, sample)
    inner = structure.behind_sites(sites, sample)
    return dataclasses.replace(old, sites=sites), Sample(*(np.nan_to_num(rows, posinf=0, neginf=0) for rows in inner))


def fit_straight(old: Transport, sample: Sample, rng: np.random.Generator) -> Transport:
    """A straight map has no bend and no stretch. It can be fitted to chains that are still on their way."""
    straight, sample = _outer(old, sample)
    return dataclasses.replace(straight, affine=fit_affine(sample.behind(old.waves, old.ties), rng))


def fit_map(
    old: Transport, sample: Sample, chains: int, target: Target, rng: np.random.Generator, *, first: bool
) -> tuple[Transport, Transport]:
    """The best map for draws of the target, and the best straight one. `old` is an earlier straight one.

    Only the `first` mode may choose layers that change the compiled program.
    """
    layout, given = target.layout, sample
    straight, sample = _outer(old, sample)
    sample = sample.repaired(chains)
    plain, sample = sample, sample.behind(old.waves)
    straight = _linear(straight, sample, layout, rng)
    if first and not old.waves.series and (waves := structure.choose_waves(plain, layout, rng)).series:
        # Cosines also let a bend scale each frequency, so they are taken unless the ties did far better.
        other = _linear(dataclasses.replace(straight, waves=waves), cosines := plain.behind(waves), layout, rng)
        if _divergence(other, cosines) < 2 * _divergence(straight, sample):
            straight, sample = other, cosines
    best, divergence = straight, _divergence(straight, sample)
    chosen = drivers.choose_drivers(sample, layout, rng) if divergence > _NEGLIGIBLE else []
    if chosen and (layout.size < LARGE or _promising(sample, chosen, layout, rng)):
        bend, chosen = _bend(sample, chosen, layout)
        if np.isfinite(bent := sample.behind(bend)).all():
            crown = _crown(Crown.over(bend, straight.crown.bend), bent, len(chosen), rng)
            bent = bent.behind(crown)
            other = _linear(dataclasses.replace(straight, crown=crown, bend=bend), bent, layout, rng)
            if (left := _divergence(other, bent)) < _WORTHWHILE * divergence:
                best, sample, divergence = other, bent, left
        if first and divergence > _POOR and layout.size**3 < _AFFORDABLE * target.footprint and not best.waves.series:
            crossing = _crossed(blank(target), given, layout, rng)
            if crossing and _divergence(*crossing) < _DECISIVE * divergence:
                best, sample = crossing
    best, sample = _swayed(best, sample.behind(best.ties), layout, rng)
    sample = sample.behind(best.affine)
    if layout.size >= LARGE:  # there it is a quarter of the cost of a step, so some coordinates show if it pays
        heard = drivers.witnesses(drivers.leaves(layout), rng)
        some = Sample(*(rows[:, heard] for rows in sample))
        if not some.behind(fit_stretch(some)).divergence < _STRETCHED * some.divergence:
            return best, straight
    return dataclasses.replace(best, stretch=fit_stretch(sample)), straight


def _bend(sample: Sample, chosen: list[int], layout: Layout) -> tuple[Bend, list[int]]:
    """Fitted to those of the drivers that it turns out to need."""
    shape = drivers.slots_for(layout), drivers.leaves(layout)
    bend = fit_bend(sample.training, chosen, *shape)
    if 0 < len(needed := drivers.needed(bend, sample.held_out, chosen, layout)) < len(chosen):
        return fit_bend(sample.training, needed, *shape), needed
    return bend, chosen


def _promising(sample: Sample, chosen: list[int], layout: Layout, rng: np.random.Generator) -> bool:
    """Whether a bend helps a few coordinates. In a large map, to fit it to all would be most of the cost of a fit."""
    leaf = drivers.leaves(layout)
    columns = np.array([*chosen, *np.setdiff1d(drivers.witnesses(leaf, rng), chosen)])
    some = Sample(*(rows[:, columns] for rows in sample))
    bend = fit_bend(some.training, list(range(len(chosen))), len(chosen), leaf[columns])

    def divergence(part: Sample) -> float:
        points, gradients = ((rows - rows.mean(axis=0))[:, len(chosen) :] for rows in part.held_out)
        scale = balance(points, gradients)
        return Sample(points / scale, gradients * scale).divergence

    return divergence(some.behind(bend)) < _WORTHWHILE * divergence(some)


def _crossed(
    transport: Transport, sample: Sample, layout: Layout, rng: np.random.Generator
) -> tuple[Transport, Sample] | None:
    """A blank map with crossed effects, and the sample from behind them."""
    sample = structure.behind_sites(transport.sites, sample)
    scales = drivers.hyperparameters(sample, layout, rng)
    crossed = fit_crossed(sample.training, scales, drivers.leaves(layout)) if 0 < len(scales) < layout.size else None
    if crossed is None or not np.isfinite(sample := sample.behind(crossed)).all():
        return None
    return dataclasses.replace(transport, crossed=crossed, affine=fit_affine(sample, rng)), sample


def _swayed(transport: Transport, sample: Sample, layout: Layout, rng: np.random.Generator) -> tuple[Transport, Sample]:
    """With a sway if that helps on the held-out chains. The samples are from behind the ties, and behind the sway."""
    if transport.sway is None:
        return transport, sample
    sway = fit_sway(sample.training, transport.affine, transport.sway.drivers, drivers.leaves(layout))
    if np.isfinite(swayed := sample.behind(sway)).all():
        affine = fit_affine(swayed, rng)
        if swayed.held_out.behind(affine).divergence < sample.held_out.behind(transport.affine).divergence:
            return dataclasses.replace(transport, sway=sway, affine=affine), swayed
    return transport, sample


def _crown(blank: Crown, sample: Sample, count: int, rng: np.random.Generator) -> Crown:
    """The strongest of the `count` drivers are each tried as the one root, and as one more."""
    among, best = Sample(*(rows[:, :count] for rows in blank.drivers(*sample))), blank

    def divergence(part: Sample) -> float:
        return part.held_out.behind(fit_affine(part, rng)).divergence if np.isfinite(part).all() else np.inf

    roots: list[int] = []
    least = divergence(among)
    for candidate in range(min(count - 1, _ROOTS + 1)):
        for tried in dict.fromkeys([(candidate,), (*roots, candidate)[-_ROOTS:]]):
            bend = fit_bend(among.training, list(tried), len(blank.bend.select), np.arange(count))
            if (left := divergence(among.behind(bend))) < _WORTHWHILE * least:
                roots, best, least = list(tried), blank._replace(bend=bend.padded(len(blank.select))), left
    return best


def _linear(transport: Transport, sample: Sample, layout: Layout, rng: np.random.Generator) -> Transport:
    """With its ties and its affine layer fitted to a sample from behind its bend."""
    tied = ties.fit_ties(sample, layout)
    return dataclasses.replace(transport, ties=tied, affine=fit_affine(sample.behind(tied), rng))


def _divergence(transport: Transport, sample: Sample) -> float:
    return sample.held_out.behind(transport.ties, transport.affine).divergence
