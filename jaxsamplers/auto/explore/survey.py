"""The whole stage: settle and refine from the user's start, and then from each other mode that turns up."""

import numpy as np

from jaxsamplers.auto.check import propriety
from jaxsamplers.auto.check.precision import Inspector, Rounding
from jaxsamplers.auto.explore import search
from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.auto.explore.refine import refine
from jaxsamplers.auto.explore.settle import settle
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.auto.fit import drivers, whole
from jaxsamplers.base.errors import Doubt

MAX_MODES = 32
_LOOSE = 10.0  # a variance of log r, from which a map shows valleys that chains would cross
_FRUITLESS = 3  # summits whose chains went back to a known mode or found no mass, after which hints are passed over


def budget(ess: float) -> int:
    """The evaluations that tuning may spend on a mode. Exploring may take half."""
    return int(1_000_000 + 200 * ess)


def _log_mass(mode: Mode) -> tuple[float, float]:
    """Bounds, up to noise: the mean log ratio is too high by the map's divergence, which is about half its variance."""
    ratios = mode.walk.log_ratios
    return float(ratios.mean() - ratios.var()), float(ratios.mean())


def explore(
    ensemble: Ensemble, starts: np.ndarray, ess: float, inspector: Inspector
) -> tuple[list[Mode], Rounding, tuple[str, ...]]:
    """The modes, the heaviest first, their rounding, and any warnings. `starts` begins with the initial position."""

    def rounding(mode: Mode) -> Rounding:
        return inspector.at_draws(
            ensemble.raw, mode.walk.sample(), drivers.leaves(ensemble.target.layout), ensemble.rng
        )

    ensemble.begin("finding the mass")
    limit = ensemble.spent + budget(ess) / 2
    first, leads = settle(ensemble, starts[0], whole.blank(ensemble.target))
    warnings = propriety.tail_warnings(ensemble, first.walk.positions[-1])
    rounding(first)  # if that is hopeless, so is the rest
    refined = refine(ensemble, first, ess, limit, [])
    assert refined is not None
    modes = [refined]
    known, given, patience = list(modes), np.vstack([starts, leads]), _FRUITLESS + len(starts) - 1
    usual = ensemble.spent / (2 * _FRUITLESS)  # A summit that costs more than this counts as several.
    for index, mode in enumerate(modes):  # it grows, up to `MAX_MODES`
        ensemble.begin("searching for modes")
        guesses = search.hints(ensemble, mode, starts[0], known, wide=not index)
        summits, rises = search.climb(ensemble, mode, np.vstack([given, guesses]))
        # A summit far below a known mode would need a vast volume to matter.
        order = np.argsort(-rises)
        high = order[rises[order] > -search.NEGLIGIBLE - starts.shape[1]]
        promising = np.isin(np.arange(len(rises)), high[search.persisting(ensemble, mode, known, summits[high])])
        own = slice(1, len(starts) * (not index))  # the user's are tried however low they are
        promising[own] = search.apart(ensemble, known, summits[own])
        summits, given = summits[order[promising[order]]], given[:0]
        while len(summits) and patience > 0 and len(modes) < MAX_MODES:
            before, summit, summits = ensemble.spent, summits[0], summits[1:]
            try:
                found, leads = settle(ensemble, summit, mode.straight)
            except propriety.NoVolumeError:  # a spike that rounding has made
                patience -= 1
                continue
            given = np.vstack([given, leads])
            ends = found.walk.positions[-1]
            new = not search.rejoined(ensemble, known, found.walk)
            if new and mode.walk.log_ratios.var() > _LOOSE:
                new = 2 * len(search.persisting(ensemble, mode, known, ends)) > len(ends)
            if new and _log_mass(found)[1] > max(_log_mass(other)[0] for other in modes) - search.NEGLIGIBLE:
                if refined := refine(ensemble, found, ess / len(modes), before + budget(ess) / 2, known):
                    modes.append(found := refined)
                new = refined is not None
            if modes[-1] is not found:  # the user's starts keep a try each
                patience = max(
                    patience - max(int((ensemble.spent - before) / usual), 1), min(patience, len(starts)) - 1
                )
            if new:
                known.append(found)
                summits = summits[search.apart(ensemble, [found], summits)]
            else:
                summits = summits[~search.beside(mode, summit, summits)]
        if len(modes) == MAX_MODES or patience <= 0:
            # The search has saturated only if every mode has been searched from, to no avail.
            if len(modes) > 1 and (len(summits) or index + 1 < len(modes)):
                warnings += (_unsaturated(len(modes)),)
            break
    lower, upper = np.array([_log_mass(mode) for mode in modes]).T
    modes = [modes[index] for index in np.argsort(-lower - upper) if upper[index] >= lower.max() - search.NEGLIGIBLE]
    rounded = rounding(modes[0])
    return modes, rounded, (*warnings, *rounded.warnings)


def _unsaturated(count: int) -> Doubt:
    return Doubt(
        "missed-modes",
        f"The search stopped at {count} modes, of at most {MAX_MODES}, with places still to try, so some mass may be "
        "missed. Pass starts near the modes, or remove symmetries such as label switching, for instance by ordering "
        "the components.",
    )
