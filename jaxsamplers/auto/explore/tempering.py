"""Chains on the target behind a map, raised to a power 1 / T, and a broad map that is fitted to their draws.

They reach about the power T of the least mass that ordinary chains see. A map holds only a little beyond its draws, so
fits and chains take turns, and each pair goes further down a neck.
"""

import dataclasses
import math

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.explore.cover import Cover, Part, about_as_even, ceiling
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble, move, put
from jaxsamplers.auto.explore.overlap import trial
from jaxsamplers.auto.explore.trajectories import retune
from jaxsamplers.auto.explore.walks import Mode, Walk
from jaxsamplers.auto.fit import whole
from jaxsamplers.maps.affine import Affine
from jaxsamplers.maps.marginal import Marginal
from jaxsamplers.maps.sample import Sample
from jaxsamplers.maps.transport import Transport, lean, log_density

_ROWS = SETTINGS.tails.transitions * CHAINS  # that a fit is given


def _momentum_scale(ess: float) -> float:
    """√T."""
    return math.sqrt(np.clip(math.log(ess) / 3.5, 2, 5))


def _walk(ensemble: Ensemble, mode: Mode, points: np.ndarray, ess: float) -> Walk:
    turn = move(min(0.7 * mode.step, 0.5), max(mode.leapfrogs, 3), momentum_scale=_momentum_scale(ess), paced=True)
    ensemble.use(mode.transport)
    return Walk(*ensemble.play([put(points), *[turn] * SETTINGS.tails.transitions], *Walk._fields))


def tempered(ensemble: Ensemble, part: Part, known: Cover) -> np.ndarray:
    """The uncovered position with the highest ratio that each chain meets, and those that any began at."""
    walk = _walk(ensemble, part.mode, part.mode.walk.points[-1], known.ess)
    high = walk.log_ratios > part.ceiling
    if len(known.parts) > 1:
        high[high] = known.uncovered(walk.positions[high], walk.logdensities[high])
    best = np.vstack([np.where(high, walk.log_ratios, -np.inf).argmax(axis=0), np.zeros(CHAINS, int)])
    return np.asarray(walk.positions[best, np.arange(CHAINS)][high[best, np.arange(CHAINS)]])


def _spread_over(
    transport: Transport, sample: Sample, momentum_scale: float, rng: np.random.Generator
) -> tuple[Transport, np.ndarray]:
    """The map, made as wide as the draws in each coordinate where they are too wide for their temperature."""
    settings = SETTINGS.tails
    inner, affine = whole.before_affine(transport, sample), transport.affine
    wide = np.flatnonzero(np.sqrt(np.mean(inner.behind(affine).points ** 2, axis=0)) > settings.excess * momentum_scale)
    # A conditioner is by now independent of the rest. Its own gradient would only lend them false correlations.
    if len(free := np.intersect1d(wide, transport.conditional.conditioners).astype(int)):
        centred, gradients = inner.points[:, free] - inner.points[:, free].mean(axis=0), inner.gradients.copy()
        gradients[:, free] = -centred / centred.var(axis=0)
        affine = Affine.fit(inner._replace(gradients=gradients), rng)
    points, marginal = inner.behind(affine).points[:, wide], Marginal.identity(len(affine.shift))
    mean, spread = points.mean(axis=0), points.std(axis=0)
    marginal.coefficients[:5, wide] = (
        mean,
        spread,
        spread,
        settings.broad_tails * spread,
        settings.broad_tails * spread,
    )
    return dataclasses.replace(transport, marginal=marginal, affine=affine), wide


def _mixed(mode: Mode, tail: Sample, rng: np.random.Generator, spacing: int) -> Sample:
    """Draws of a mode, among which one row in `spacing` is from its tail."""
    bulk = mode.walk.sample()
    rows = np.linspace(0, len(bulk.points) - 1, _ROWS).round().astype(int)
    sample, chosen = Sample(*(part[rows] for part in bulk)), rng.integers(len(tail.points), size=_ROWS // spacing)
    for part, new in zip(sample, tail, strict=True):
        part[::spacing] = new[chosen]
    return sample


def extend(ensemble: Ensemble, mode: Mode, tail: Sample, logdensities: np.ndarray) -> Part | None:
    """A mode's map, fitted again with draws of its tail. None unless that covers them, and the bulk about as closely.

    The fit goes by gradients, which are right wherever the draws lie.
    """
    ensemble.begin("covering the tails")
    sample = _mixed(mode, tail, ensemble.rng, 4)
    transport, linear = whole.fit_map(mode.linear, sample, 0, ensemble.target, ensemble.rng, first=False)
    bulk = mode.walk.part(slice(-8, None))
    usual, outer = (
        logdensities - log_density(lean(transport), positions, np)
        for positions, logdensities in (
            (np.concatenate(bulk.positions), bulk.logdensities.ravel()),
            (tail.points, logdensities),
        )
    )
    # Beside a hard edge, gradients can be matched by a map whose own mass is beyond it.
    close = about_as_even(usual.var(), bulk.log_ratios.var()) and np.median(usual) < np.median(bulk.log_ratios) + 1
    if not (close and np.mean(outer <= ceiling(usual)) >= SETTINGS.tails.mostly):
        return None
    ensemble.use(transport)
    walk = bulk._replace(points=whole.pull(transport, bulk.positions[-1])[None], log_ratios=usual[None, -CHAINS:])
    return Part.of(retune(ensemble, mode._replace(transport=transport, linear=linear, walk=walk), 0))


def broaden(ensemble: Ensemble, known: Cover, mode: Mode, tail: Sample) -> Part | None:
    """A broad map over a mode and some draws of its tail. None if its own draws cannot weigh the uncovered mass."""
    settings = SETTINGS.tails
    ensemble.begin("covering the tails")
    rng, momentum_scale, floor = (
        ensemble.rng,
        _momentum_scale(known.ess),
        mode.log_mass - math.log(known.ess) - settings.depth,
    )
    sample = _mixed(mode, tail, rng, 2)
    mode = mode._replace(step=0.5, leapfrogs=max(mode.leapfrogs, settings.leapfrogs), overlaps=True)
    ends: np.ndarray | None = None
    best, chosen = None, None
    for left in reversed(range(settings.broad_rounds)):
        transport, linear = whole.fit_map(mode.linear, sample, 0, ensemble.target, rng, first=False, chosen=chosen)
        transport, wide = _spread_over(transport, sample, 1.0 if ends is None else momentum_scale, rng)
        mode = mode._replace(transport=transport, linear=linear)
        found, chosen = trial(ensemble, known, mode), transport.conditional.conditioners
        if sound := found is not None and found.ess > CHAINS:
            best = found if best is None or found.covered > best.covered - settings.further else best
        elif best is None and left < settings.broad_rounds - settings.patience:
            break
        last, ends = ends, np.quantile(sample.points, [0.02, 0.98], axis=0)
        gains = np.inf if last is None else [[-1], [1]] * (ends - last)[:, wide] / sample.points[:, wide].std(axis=0)
        if not left or not len(wide) or (sound and not np.any(gains > settings.further)):
            break
        walk = _walk(ensemble, mode, np.nan_to_num(whole.pull(transport, rng.choice(sample.points, CHAINS))), known.ess)
        # The log-density of the widened coordinates alone. Where it is too low to matter, the fit need not hold.
        useful = (walk.log_ratios - np.sum(walk.points[..., wide] ** 2, axis=-1) / 2 > floor).T
        useful[:, : settings.transitions // 4] = False
        if useful.sum() < 4 * CHAINS:
            break
        sample = Sample(*(array[np.sort(np.resize(np.flatnonzero(useful), _ROWS))] for array in walk.sample()))
    return best and best.part
