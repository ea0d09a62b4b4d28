"""Fitting a whole map, layer by layer from the target's side."""

import dataclasses

import numpy as np

from jaxsamplers.auto.fit import drivers, structure, ties
from jaxsamplers.auto.fit.affine import balance, fit_affine, match_moments, rank_for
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
from jaxsamplers.maps.transport import LARGE, Transport, lean, log_density
from jaxsamplers.maps.waves import Waves
from jaxsamplers.targets.target import Target

_ROOTS = 3  # drivers of the drivers
#: Divergences that no bend is fitted for: in the first map, and in others, where one doubles the time to compile.
_NEGLIGIBLE = 0.02, 0.5
ROUGH, _LIKELIER = 1.0, 0.5  # the divergence from which moments are tried, and the log likelihood that they must gain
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
    return np.asarray(lean(transport).inverse(positions, np)[0])


def before_affine(transport: Transport, sample: Sample) -> Sample:
    """The sample, pulled back as far as the affine layer's output."""
    return structure.behind_sites(transport.sites, sample).behind(*reversed(transport.inner[2:]))


def _outer(old: Transport, sample: Sample) -> tuple[Transport, Sample]:
    sites = old.sites and structure.fit_sites(old.sites, sample)
    inner = structure.behind_sites(sites, sample)
    return dataclasses.replace(old, sites=sites), Sample(*(np.nan_to_num(rows, posinf=0, neginf=0) for rows in inner))


def fit_straight(old: Transport, sample: Sample, chains: int, rng: np.random.Generator) -> Transport:
    """A straight map has no bend and no stretch.

    If the rows are from `chains` in equilibrium, their moments overrule the gradients. With 0 they may be anywhere.
    """
    straight, sample = _outer(old, sample)
    sample = sample.repaired(chains) if chains else sample
    return dataclasses.replace(straight, affine=fit_affine(sample.behind(old.waves, old.ties), rng))


def fit_moments(straight: Transport, sample: Sample) -> Transport:
    """The same straight map of full rank, with the sample's own mean and covariance."""
    return dataclasses.replace(straight, affine=match_moments(before_affine(straight, sample).points))


def fit_map(
    old: Transport,
    sample: Sample,
    chains: int,
    target: Target,
    rng: np.random.Generator,
    *,
    first: bool,
    chosen: list[int] | None = None,
    thorough: bool = True,
) -> tuple[Transport, Transport]:
    """The best map for draws of the target, and the best straight one. `old` is an earlier straight one.

    `chains` is as for that. Only the `first` mode may choose layers that change the compiled program.
    The drivers are found afresh unless they are `chosen`. A map that `may_stay_straight` does, if not `thorough`.
    """
    layout, given = target.layout, sample
    straight, sample = _outer(old, sample)
    sample = sample.repaired(chains) if chains else sample
    plain, sample = sample, sample.behind(old.waves)
    straight = _linear(straight, sample, layout, rng)
    if first and not old.waves.series and (waves := structure.choose_waves(plain, layout, rng)).series:
        # Cosines also let a bend scale each frequency, so they are taken unless the ties did far better.
        other = _linear(dataclasses.replace(straight, waves=waves), cosines := plain.behind(waves), layout, rng)
        if _divergence(other, cosines) < 2 * _divergence(straight, sample):
            straight, sample = other, cosines
    best, divergence = straight, _divergence(straight, sample)
    wanted = divergence > _NEGLIGIBLE[not first] and (thorough or not straight.may_stay_straight)
    chosen = (chosen or drivers.choose_drivers(sample, layout, rng)) if wanted else []
    if chosen and (layout.size < LARGE or _promising(sample, chosen, layout, rng)):
        # Sites have opened the necks. To follow noise beyond the draws would shut them.
        bend, chosen = _bend(sample, chosen, layout, held=(held := straight.sites is not None))
        if np.isfinite(bent := sample.behind(bend)).all():
            crown = _crown(Crown.over(bend, straight.crown.bend), bent, len(chosen), rng, held=held)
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
    best = dataclasses.replace(best, stretch=fit_stretch(sample))
    if chains and divergence > ROUGH and straight.affine.has_full_rank and best.crossed is None:
        # On a ring or a rugged plain the gradients are steep, and give a map far narrower than the draws.
        points = plain.behind(straight.waves).points
        tried = dataclasses.replace(straight, affine=match_moments(points[: plain.cut]))
        wider, narrower = (
            log_density(lean(dataclasses.replace(each, sites=None)), plain.held_out.points, np)
            for each in (tried, best)
        )
        if np.median(wider - np.nan_to_num(narrower, nan=-np.inf)) > _LIKELIER:
            return (wide := dataclasses.replace(straight, affine=match_moments(points))), wide
    return best, straight


def adapt(parents: list[Transport], sample: Sample, chains: int, rng: np.random.Generator) -> tuple[Transport, float]:
    """The best of the maps for other draws, with its affine layer fitted again and no stretch, and its divergence.

    That is quick, and a bend that has opened a neck holds far beyond its own draws.
    """
    best, least = parents[0], np.inf
    for parent in parents:
        inner = before_affine(parent, sample)
        if np.all(np.abs(inner) < 1e30):
            affine = fit_affine(inner := inner.repaired(chains) if chains else inner, rng)
            if (divergence := inner.held_out.behind(affine).divergence) < least:
                best, least = dataclasses.replace(parent, affine=affine), divergence
    return dataclasses.replace(best, stretch=Stretch.identity(sample.points.shape[1])), least


def _bend(sample: Sample, chosen: list[int], layout: Layout, *, held: bool) -> tuple[Bend, list[int]]:
    """Fitted to those of the drivers that it turns out to need."""
    shape = drivers.slots_for(layout), drivers.leaves(layout)
    bend = fit_bend(sample.training, chosen, *shape, held=held)
    if 0 < len(needed := drivers.needed(bend, sample.held_out, chosen, layout)) < len(chosen):
        return fit_bend(sample.training, needed, *shape, held=held), needed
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


def _crown(blank: Crown, sample: Sample, count: int, rng: np.random.Generator, *, held: bool) -> Crown:
    """The strongest of the `count` drivers are each tried as the one root, and as one more."""
    among, best = Sample(*(rows[:, :count] for rows in blank.drivers(*sample))), blank

    def divergence(part: Sample) -> float:
        return part.held_out.behind(fit_affine(part, rng)).divergence if np.isfinite(part).all() else np.inf

    roots: list[int] = []
    least = divergence(among)
    for candidate in range(min(count - 1, _ROOTS + 1)):
        for tried in dict.fromkeys([(candidate,), (*roots, candidate)[-_ROOTS:]]):
            bend = fit_bend(among.training, list(tried), len(blank.bend.select), np.arange(count), held=held)
            if (left := divergence(among.behind(bend))) < _WORTHWHILE * least:
                roots, best, least = list(tried), blank._replace(bend=bend.padded(len(blank.select))), left
    return best


def _linear(transport: Transport, sample: Sample, layout: Layout, rng: np.random.Generator) -> Transport:
    """With its ties and its affine layer fitted to a sample from behind its bend."""
    tied = ties.fit_ties(sample, layout)
    return dataclasses.replace(transport, ties=tied, affine=fit_affine(sample.behind(tied), rng))


def _divergence(transport: Transport, sample: Sample) -> float:
    return sample.held_out.behind(transport.ties, transport.affine).divergence
