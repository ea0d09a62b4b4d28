"""Fitting a whole map, layer by layer from the target's side."""

import dataclasses

import numpy as np

from jaxsamplers.auto.fit import conditioners, nonlinear, pairwise, structure
from jaxsamplers.auto.fit.affine import fit_affine, match_moments, rank_for
from jaxsamplers.auto.fit.marginal import fit_marginal
from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.base.trees import Layout
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.conditional import Conditional, HyperConditional
from jaxsamplers.maps.cosines import CosineBasis
from jaxsamplers.maps.marginal import Marginal
from jaxsamplers.maps.modulation import Modulation
from jaxsamplers.maps.non_centring import NonCentring
from jaxsamplers.maps.pairwise import Pairwise
from jaxsamplers.maps.transport import LARGE, Transport, lean, log_density
from jaxsamplers.targets.target import Target

#: Divergences that no conditional layer is fitted for: in the first map, and in others, where it slows compiling.
_NEGLIGIBLE = 0.02, 0.5
ROUGH, _LIKELIER = 1.0, 0.5  # the divergence from which moments are tried, and the log likelihood that they must gain
_RESHAPED = 0.7  # the share of the divergence that a marginal transform must leave less than, in a large map
#: Crossed effects cost a second compiled program and a factorisation at each point. They are tried from this
#: divergence up, must leave less than this share of it, and need d³ under this many times the model's largest array.
_POOR, _DECISIVE, _AFFORDABLE = 4.0, 0.25, 300


def blank(target: Target) -> Transport:
    """The identity, but for a model's own non-centring. Every fitted map has these shapes."""
    size, slots = target.dimension, conditioners.slots_for(target.layout)
    conditional = Conditional.identity(size, slots)
    rounds, small = pairwise.rounds_for(size), conditioners.small(target.layout)
    return Transport(
        marginal=Marginal.identity(size),
        affine=Affine.diagonal(np.zeros(size), np.ones(size), rank_for(size)),
        modulation=Modulation.identity(size, small) if rounds and len(small) else None,
        pairwise=Pairwise.identity(size, rounds),
        hyper=HyperConditional.over(conditional, Conditional.identity(slots, min(slots, nonlinear.ROOTS))),
        conditional=conditional,
        basis=CosineBasis(),
        non_centring=NonCentring.of(target.function, target.layout),
    )


def pull(transport: Transport, positions: np.ndarray) -> np.ndarray:
    """The points that a map takes to these rows."""
    return np.asarray(lean(transport).inverse(positions, np)[0])


def before_affine(transport: Transport, sample: Sample) -> Sample:
    """The sample, pulled back as far as the affine layer's output."""
    return structure.behind_non_centring(transport.non_centring, sample).behind(*reversed(transport.inner[2:]))


def _outer(old: Transport, sample: Sample) -> tuple[Transport, Sample]:
    layer = old.non_centring and old.non_centring.fit(*sample)
    inner = (np.nan_to_num(rows, posinf=0, neginf=0) for rows in structure.behind_non_centring(layer, sample))
    return dataclasses.replace(old, non_centring=layer), Sample(*inner)


def fit_straight(old: Transport, sample: Sample, chains: int, rng: np.random.Generator) -> Transport:
    """A straight map has no conditional layer and no marginal transform.

    If the rows are from `chains` in equilibrium, their moments overrule the gradients. With 0 they may be anywhere.
    """
    straight, sample = _outer(old, sample)
    sample = sample.repaired(chains) if chains else sample
    return dataclasses.replace(straight, affine=fit_affine(sample.behind(old.basis, old.pairwise), rng))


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
    Conditioners are found afresh unless they are `chosen`. A map that `may_stay_straight` does, if not `thorough`.
    """
    layout, given = target.layout, sample
    straight, sample = _outer(old, sample)
    sample = sample.repaired(chains) if chains else sample
    plain, sample = sample, sample.behind(old.basis)
    straight = _linear(straight, sample, layout, rng)
    if first and not old.basis.series and (basis := structure.choose_basis(plain, layout, rng)).series:
        # Cosines also let a conditional layer scale each frequency, so they are taken unless pairs did far better.
        other = _linear(dataclasses.replace(straight, basis=basis), cosines := plain.behind(basis), layout, rng)
        if _divergence(other, cosines) < 2 * _divergence(straight, sample):
            straight, sample = other, cosines
    best, divergence = straight, _divergence(straight, sample)
    wanted = divergence > _NEGLIGIBLE[not first] and (thorough or not straight.may_stay_straight)
    if wanted and (chosen := chosen or conditioners.choose_conditioners(sample, layout, rng)):
        if trial := nonlinear.conditioned(straight, sample, chosen, layout, rng):
            other = _linear(*trial, layout, rng)
            if (left := _divergence(other, trial[1])) < nonlinear.WORTHWHILE * divergence:
                best, sample, divergence = other, trial[1], left
        if first and divergence > _POOR and layout.size**3 < _AFFORDABLE * target.footprint and not best.basis.series:
            trial = nonlinear.crossed(blank(target), given, layout, rng)
            if trial and _divergence(*trial) < _DECISIVE * divergence:
                best, sample = trial
    best, sample = nonlinear.modulated(best, sample.behind(best.pairwise), layout, rng)
    best = _with_marginal(best, sample.behind(best.affine), layout, rng)
    rough = chains and divergence > ROUGH and straight.affine.has_full_rank and best.crossed is None
    wide = _by_moments(straight, best, plain) if rough else None
    return wide or best, wide or straight


def _with_marginal(transport: Transport, sample: Sample, layout: Layout, rng: np.random.Generator) -> Transport:
    """In a large map it is a quarter of the cost of a step, so there a few coordinates first show whether it pays."""
    if layout.size >= LARGE:
        columns = conditioners.representatives(conditioners.leaves(layout), rng)
        some = Sample(*(rows[:, columns] for rows in sample))
        if not some.behind(fit_marginal(some)).divergence < _RESHAPED * some.divergence:
            return transport
    return dataclasses.replace(transport, marginal=fit_marginal(sample))


def _by_moments(straight: Transport, rival: Transport, sample: Sample) -> Transport | None:
    """The map with the draws' own moments, if held-out draws are likelier under it. They are from behind non-centring.

    On a ring or a rugged plain the gradients are steep, and give a map far narrower than the draws.
    """
    points = sample.behind(straight.basis).points
    tried = dataclasses.replace(straight, affine=match_moments(points[: sample.cut]))
    wider, narrower = (
        log_density(lean(dataclasses.replace(each, non_centring=None)), sample.held_out.points, np)
        for each in (tried, rival)
    )
    likelier = np.median(wider - np.nan_to_num(narrower, nan=-np.inf)) > _LIKELIER
    return dataclasses.replace(straight, affine=match_moments(points)) if likelier else None


def adapt(parents: list[Transport], sample: Sample, chains: int, rng: np.random.Generator) -> tuple[Transport, float]:
    """The best of the maps for other draws, with a new affine layer and no marginal transform, and its divergence.

    That is quick, and a conditional layer that has opened a neck holds far beyond its own draws.
    """
    best, least = parents[0], np.inf
    for parent in parents:
        inner = before_affine(parent, sample)
        if np.all(np.abs(inner) < 1e30):
            affine = fit_affine(inner := inner.repaired(chains) if chains else inner, rng)
            if (divergence := inner.held_out.behind(affine).divergence) < least:
                best, least = dataclasses.replace(parent, affine=affine), divergence
    return dataclasses.replace(best, marginal=Marginal.identity(sample.points.shape[1])), least


def _linear(transport: Transport, sample: Sample, layout: Layout, rng: np.random.Generator) -> Transport:
    """With its pairwise and affine layers fitted to a sample from behind its conditional one."""
    tied = pairwise.fit_pairwise(sample, layout)
    return dataclasses.replace(transport, pairwise=tied, affine=fit_affine(sample.behind(tied), rng))


def _divergence(transport: Transport, sample: Sample) -> float:
    return sample.held_out.behind(transport.pairwise, transport.affine).divergence
