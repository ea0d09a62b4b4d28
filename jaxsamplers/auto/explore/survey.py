"""The whole stage: settle and refine from the user's start, and then from each other mode that turns up."""

import numpy as np

from jaxsamplers.auto.check import precision, propriety
from jaxsamplers.auto.explore import search
from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.auto.explore.refine import refine
from jaxsamplers.auto.explore.settle import settle
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.auto.fit import whole

MAX_MODES = 32
_FRUITLESS = 3  # summits whose chains went back to a known mode or found no mass, after which hints are passed over


def budget(ess: float) -> int:
    """The evaluations that tuning may spend on a mode. Exploring may take half."""
    return int(1_000_000 + 200 * ess)


def _log_mass(mode: Mode) -> tuple[float, float]:
    """Bounds, up to noise: the mean log ratio is too high by the map's divergence, which is about half its variance."""
    ratios = mode.walk.log_ratios
    return float(ratios.mean() - ratios.var()), float(ratios.mean())


def explore(ensemble: Ensemble, starts: np.ndarray, ess: float) -> tuple[list[Mode], tuple[str, ...]]:
    """The modes, the heaviest first, and any warnings. The first row of `starts` is the initial position."""
    ensemble.begin("finding the mass")
    limit = ensemble.spent + budget(ess) / 2
    first, leads = settle(ensemble, starts[0], whole.blank(ensemble.target))
    warnings = propriety.tail_warnings(ensemble, first.walk.positions[-1])
    warnings += precision.warnings(ensemble.probe, ensemble.raw, first.walk.sample(), ensemble.rng)
    modes = [refine(ensemble, first, ess, limit, first=True)]
    known, given, patience = list(modes), np.vstack([starts, leads]), _FRUITLESS + len(starts) - 1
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
            limit = ensemble.spent + budget(ess) / 2
            summit, summits = summits[0], summits[1:]
            try:
                found, leads = settle(ensemble, summit, mode.straight)
            except propriety.NoVolumeError:  # a spike that rounding has made
                patience -= 1
                continue
            given = np.vstack([given, leads])
            new = search.apart(ensemble, known, found.walk.positions[-1]).mean() > 0.5
            if new and _log_mass(found)[1] > max(_log_mass(other)[0] for other in modes) - search.NEGLIGIBLE:
                found = refine(ensemble, found, ess / len(modes), limit, first=False)
                new = search.apart(ensemble, known, found.walk.positions[-1]).mean() > 0.5
                modes += [found] * int(new)
                patience -= (_FRUITLESS - 1) * (not new)  # that was dear, and the next is likely to be the same
            patience -= modes[-1] is not found
            if new:
                known.append(found)
                summits = summits[search.apart(ensemble, [found], summits)]
            else:
                summits = summits[~search.beside(mode, summit, summits)]
        if len(modes) == MAX_MODES:
            warnings += (
                f"The search for modes stopped at its limit of {MAX_MODES}, so some mass may be missed. Remove "
                "symmetries such as label switching, for instance by ordering the components.",
            )
        if len(modes) == MAX_MODES or patience <= 0:
            break
    lower, upper = np.array([_log_mass(mode) for mode in modes]).T
    negligible = upper < lower.max() - search.NEGLIGIBLE
    return [modes[index] for index in np.argsort(-lower - upper) if not negligible[index]], warnings
