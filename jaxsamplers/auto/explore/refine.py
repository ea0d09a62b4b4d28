"""Rounds of chains at their equilibrium, with the map fitted again between them for as long as that pays."""

import math
from collections.abc import Callable

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.check import propriety
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble, put
from jaxsamplers.auto.explore.settle import strays
from jaxsamplers.auto.explore.trajectories import Kernel, watch
from jaxsamplers.auto.explore.walks import Mode, Walk, autocorrelation_time
from jaxsamplers.auto.explore.warm import FittedMap
from jaxsamplers.auto.fit import whole
from jaxsamplers.restore.jumps.annealed import QUARTER_TURN


def _outlook(walk: Walk, kernel: Kernel, ess: float) -> float:
    """Roughly the evaluations of a main run behind this map: those of its tours, and of their annealing."""
    touring = 1.5 * ess * autocorrelation_time(walk.points).max() * kernel.shape()[1]
    return float(touring + 1000 * walk.log_ratios.var() * math.ceil(QUARTER_TURN / kernel.step))


def _drift(walk: Walk) -> float:
    """The mean over the coordinates of the Kullback-Leibler divergence of their moments from a standard normal's."""
    mean, variance = walk.points.mean(axis=(0, 1)), walk.points.var(axis=(0, 1))
    return float(np.mean(mean**2 + variance - 1 - np.log(variance)) / 2)


def refine(
    ensemble: Ensemble,
    mode: Mode,
    ess: float,
    limit: float,
    left: Callable[[Walk], bool] | None = None,
    drafted: Callable[[FittedMap], None] | None = None,
) -> tuple[Mode, np.ndarray]:
    """It ends at once if the chains have `left` for mass that is known, as they do from a neck.

    Chains that stray to another mode are left out of the fit, and the places that they reached are returned.
    No round is begun that would take the evaluations spent past `limit`.
    """
    settings = SETTINGS.fitting
    rng, layout, begun = ensemble.rng, ensemble.target.layout, ensemble.spent
    transport = linear = mode.linear
    kernel, walk = Kernel(float(np.clip(mode.step, 0.2, 1.0)), QUARTER_TURN), mode.walk
    history: list[Walk] = []
    kept, best, stale = max(settings.numbers // (CHAINS * layout.size), settings.fewest_kept), math.inf, 0
    fallback, leads = mode, [walk.positions[0, :0]]
    for fits, transitions in enumerate(settings.rounds):
        ensemble.begin("exploring")
        ensemble.use(transport)
        before, spread = ensemble.spent, walk.positions.std(axis=(0, 1))
        walk = kernel.walk(ensemble, put(whole.pull(transport, walk.positions[-1])), min(transitions, 2 * kept))
        if not np.isfinite(walk.log_pullbacks).all():  # the map overflowed where a chain stood, and has lost it
            outlook = math.inf
            break
        propriety.check_bounded(walk.positions, layout)
        if left and left(walk):
            return mode._replace(walk=walk), np.concatenate(leads)
        uneven = walk.log_ratios.var() > settings.stray_variance
        if uneven and (astray := strays(ensemble, walk.part(slice(-8, None)))).any():
            leads.append(walk.positions[-1, astray])
            walk = walk.chains(np.resize(np.flatnonzero(~astray), CHAINS))
        outlook = _outlook(walk, kernel, ess)
        mode = Mode(transport, linear, walk, *kernel.shape())
        if drafted:
            drafted(FittedMap.of(mode, 1.0)._replace(variance=0.0))
        # A perfect map would save no more than this one costs over it in plain importance sampling.
        saving = min(outlook, ess * np.expm1(walk.log_ratios.var()) + 1)
        share, leapt = (ensemble.spent - begun) / saving, settings.leap * outlook < best
        stale, best, fallback = (0, outlook, mode) if outlook < 0.85 * best else (stale + 1, best, fallback)
        stalled = stale >= 1 + (fits == settings.fewest_fits)
        proven = (fits >= settings.fewest_fits and not leapt) or walk.log_ratios.var() < settings.close_variance
        # A second fit proves that a neck has been opened. Where non-centring does that, it must pay for itself.
        proven |= (
            bool(fits)
            and linear.may_stay_linear
            and saving < ensemble.spent - begun + settings.cost * walk.log_ratios.size
        )
        enough = proven and share > (settings.too_soon if stalled else settings.too_dear)
        # Chains that are still spreading may be down a neck, where a map can be close to their draws and miss the rest.
        enough &= not (left and np.any(walk.positions.std(axis=(0, 1)) > settings.spreading * spread))
        # If the draws' moments made this map, no other kind will follow the target. It is done once they stay.
        if by_moments := fits > 0 and transport is linear:
            fallback, enough = mode, not (linear.affine.has_full_rank and _drift(walk) > settings.settled)
        if enough or fits == len(settings.rounds) - 1 or ensemble.spent + 4 * (ensemble.spent - before) > limit:
            break
        ensemble.begin("fitting the map")
        if by_moments:
            transport = linear = whole.fit_moments(linear, walk.sample())
            continue
        history = [*history[-2:], walk] if fits > 1 else [walk]
        seen = Walk.join(history)
        seen = seen.part(np.unique(np.linspace(0, len(seen.points) - 1, kept).round().astype(int)))
        thorough = fits > 0 and outlook > settings.conditional_cost * CHAINS * len(seen.points)
        transport, linear = whole.fit_map(
            linear, seen.sample(), CHAINS, ensemble.target, rng, first=not left, thorough=thorough
        )
        kernel.step = math.sqrt(kernel.step)
        kernel.length = math.sqrt(kernel.length * max(kernel.length, QUARTER_TURN))
    if not outlook < 2 * best:
        mode = fallback
    ensemble.use(mode.transport)
    ensemble.play([put(whole.pull(mode.transport, mode.walk.positions[-1]))])
    return watch(ensemble, mode, max(min(len(walk.points), kept), 24))[0], np.concatenate(leads)
