"""A map for uncovered mass that chains do not stay in: a neck, a long tail, the rest of a ring, a crowd of small peaks.

It is fitted by population Monte Carlo (Cappé et al. 2008). Draws of the map are weighted by π / q where they are
uncovered and by 0 elsewhere, and resampled for the next fit. Their mean weight is the mass that the map adds.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.explore.cover import Cover, Part, ceiling
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble
from jaxsamplers.auto.explore.walks import Mode, Walk
from jaxsamplers.auto.fit import whole
from jaxsamplers.auto.run.roots import root
from jaxsamplers.maps.marginal import Marginal
from jaxsamplers.maps.sample import Sample
from jaxsamplers.maps.transport import MANY, Transport


def _resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices in order, by systematic resampling."""
    settings = SETTINGS.tails
    alive = np.flatnonzero(np.isfinite(log_weights))
    logs, wanted = log_weights[alive], min(settings.diverse, len(alive) / 2)

    def shortfall(power: float) -> float:
        return float(wanted - 1 / np.sum(special.softmax(power * logs) ** 2))

    edges = np.cumsum(special.softmax((root(shortfall, 0.0, 1.0) if shortfall(1.0) > 0 else 1.0) * logs))
    marks = (np.arange(settings.rows * CHAINS) + rng.random()) / (settings.rows * CHAINS)
    return alive[np.searchsorted(edges[:-1], marks)]


def _defensive(transport: Transport, heaviest: Mode, sample: Sample) -> Transport:
    """With exponential tails in the few coordinates that set the sample apart from the heaviest map.

    Mass that is far out matters most to a mean, and the next round sees only what this one reaches.
    """
    points = whole.pull(heaviest.transport, sample.points[:: len(sample.points) // CHAINS])
    marginal = Marginal.identity(points.shape[1])
    apart = np.argsort(-np.median(abs(points), axis=0))[: SETTINGS.tails.widened]
    marginal.coefficients[3:5, apart] = SETTINGS.tails.local_tails / np.arange(1, len(apart) + 1)
    return dataclasses.replace(transport, marginal=marginal)


class Trial(NamedTuple):
    part: Part  # Its walk is the draws, resampled.
    covered: float  # the log of the total influence, less what only a few heavy weights show
    ess: float  # of the uncovered draws, or of all if that is more
    influences: np.ndarray  # the log of each draw's weight times its distance from the mean
    draws: Walk


def trial(ensemble: Ensemble, known: Cover, mode: Mode) -> Trial | None:
    """Weigh the uncovered mass by draws of a map. None if none falls there."""
    settings = SETTINGS.tails
    ensemble.use(mode.transport)
    points = ensemble.rng.standard_normal((settings.draws, ensemble.target.dimension))
    values, *seen = ensemble.visit(points, "values", *Walk._fields)
    draws = Walk(*seen)
    if not (wanted := known.uncovered(draws.positions, draws.logdensities) & np.isfinite(draws.log_ratios)).any():
        return None
    log_weights = np.where(wanted, draws.log_ratios, -np.inf) - math.log(settings.draws)
    log_mass = float(special.logsumexp(log_weights))
    rows = _resampled(log_weights, ensemble.rng).reshape(CHAINS, -1).T
    walk = Walk(*(array[rows] for array in draws))
    mode = mode._replace(walk=walk, values=values[rows], log_mass=log_mass)
    influences = log_weights + np.log1p(np.minimum(known.distances(values), settings.far))
    most = special.logsumexp(influences) + SETTINGS.covering.margin - math.log(settings.draws)
    covered = special.logsumexp(np.minimum(influences, most))
    whole_weights = np.where(np.isfinite(draws.log_ratios), draws.log_ratios, -np.inf)
    ess = max(1 / np.sum(special.softmax(logs) ** 2) for logs in (log_weights, whole_weights))
    return Trial(Part(mode, log_mass, log_mass, ceiling(walk.log_ratios)), covered, ess, influences, draws)


def weighed(ensemble: Ensemble, known: Cover, mode: Mode) -> Part:
    """A map that chains have fitted. If its own draws can weigh it, it covers only what is typical of those.

    Chains that are spread over more than the map holds would otherwise vouch for all of it.
    """
    part = Part.of(mode)
    if ensemble.target.dimension > MANY:
        return part
    if (
        part.ceiling - part.upper < SETTINGS.covering.margin + 1
        or (found := trial(ensemble, known, mode)) is None
        or found.ess < CHAINS
    ):
        return part
    return found.part._replace(
        mode=mode._replace(log_mass=found.part.lower), ceiling=min(part.ceiling, found.part.ceiling)
    )


def enclose(
    ensemble: Ensemble, known: Cover, sample: Sample, parents: list[Mode], rounds: int = SETTINGS.tails.local_rounds
) -> Part | None:
    """The best map for the uncovered mass about a sample of it. None if no draw of any map falls there.

    It borrows the layers of one of the `parents`, unless those fit badly and the mass may matter.
    """
    settings = SETTINGS.tails
    ensemble.begin("covering the rest")
    rng, rows = ensemble.rng, np.linspace(0, len(sample.points) - 1, settings.rows * CHAINS).round().astype(int)
    sample = Sample(*(np.nan_to_num(array[rows], posinf=0.0, neginf=0.0) for array in sample))
    maps, linear = [parents[0].linear, *(parent.transport for parent in parents)], parents[0].linear
    best, most = None, -np.inf
    for index in range(rounds):
        chains = 0 if index < settings.bold else CHAINS
        transport, divergence = whole.adapt(maps, sample, chains, rng)
        if index and divergence > SETTINGS.fitting.rough:
            transport, linear = whole.fit_map(linear, sample, chains, ensemble.target, rng, first=False)
            maps = [transport]
        transport = _defensive(transport, known.kept[0], sample)
        if (found := trial(ensemble, known, Mode(transport, linear, cast(Walk, None), 0.5, 3, overlaps=True))) is None:
            if index >= settings.bold:
                break
            continue
        if (progress := found.covered - most) > 0:
            best, most = found.part, found.covered
        hopeless = (
            found.part.upper + settings.hope + min(divergence, settings.hope)
            < known.least_mass(found.part.mode.values).min()
        )
        if hopeless or (progress < settings.progress and index >= settings.bold):
            break
        if np.isfinite(found.influences).sum() >= CHAINS // 4:
            rows = _resampled(found.influences, rng)
            sample = Sample(found.draws.positions[rows], np.nan_to_num(found.draws.gradients[rows], posinf=0, neginf=0))
    return best
