"""Rounds of chains at their equilibrium, with the map fitted again between them for as long as that pays."""

import dataclasses
import math

import numpy as np

from jaxsamplers.auto.check import propriety
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble, move, put
from jaxsamplers.auto.explore.limits import limited
from jaxsamplers.auto.explore.search import rejoined
from jaxsamplers.auto.explore.walks import Mode, Walk, memory
from jaxsamplers.auto.fit import whole
from jaxsamplers.restore.jumps.annealed import QUARTER_TURN

_ROUNDS = (18, 24, 30, 42, 60, 84, 120, 168, 240)  # transitions
_FEWEST_FITS = 2
_ACCEPTANCE = 0.8
_LONGEST_STEP, _MAX_LEAPFROGS = 1.9, 256
_NUMBERS = 2**18  # that a fit is given, unless they would be fewer than `_FEWEST_KEPT` transitions
_FEWEST_KEPT = 24
_TOO_SOON, _TOO_DEAR = 0.03, 0.3  # shares of what a better map could save: for giving up, and for another round
_LEAP = 4.0  # After such a gain the chains reach places that no fit has seen, so there is another round.
_DIFFUSIVE = 1.5  # the memory down to which it falls as the square of a trajectory's length
_NOISE = 1.2  # the factor by which a measured memory may be out
_MOST_HALVINGS = 5
#: A last walk is trusted to have measured the chains' memory if it is this many times as long.
LONG_ENOUGH = 3


@dataclasses.dataclass
class _Kernel:
    step: float
    length: float  # of a trajectory

    def shape(self, factor: float = 1.0) -> tuple[float, int]:
        """The fewest steps that cover a multiple of the length. They may overshoot a little, which helps a mean."""
        count = int(np.clip(math.ceil(factor * self.length / self.step - 0.25), 1, _MAX_LEAPFROGS))
        return min(self.step, _LONGEST_STEP / QUARTER_TURN * factor * self.length / count), count

    def walk(self, ensemble: Ensemble, starts: np.ndarray, transitions: int) -> Walk:
        """The chains try three lengths in turn, and the best is kept. The step adapts between ever longer stretches."""
        steps, factors, turns = [], (0.5, 1.0, 2.0), [put(starts)]
        ends = np.cumsum(1 + np.arange(transitions) // 2)
        for index, cycles in enumerate(np.diff(np.unique(np.minimum(ends, transitions // 3)), prepend=0)):
            shapes = [self.shape(factor) for factor in factors]
            turns += [move(*shape) for shape in shapes] * cycles
            seen, turns = ensemble.play(turns, "accepted", "outside", *Walk._fields), []
            steps.append(Walk(*seen[2:]))
            chances, outside = (part[-3 * cycles :].reshape(cycles, 3, -1) for part in seen[:2])
            inside = outside == 0  # A path that leaves the support does so at any step size.
            misses = np.sum((chances - _ACCEPTANCE) * inside, axis=(0, 2)) / np.maximum(inside.sum(axis=(0, 2)), 1)
            wanted = np.array(shapes)[:, 0] * np.exp(misses * max(2.5 / math.sqrt(1 + index), 1.2))
            wanted = np.where(misses < 0, wanted, np.maximum(wanted, self.step))
            self.step = min(float(np.exp(np.log(wanted).mean())), _LONGEST_STEP)
        walk = Walk.join(steps)
        # Half a turn mirrors a point, which is as far as it can go, but leaves it just as far out.
        folded = abs(walk.points - np.median(walk.points[-1], axis=0))
        paces = [_paces(series) for series in (np.concatenate([walk.points, folded], axis=2), _widest(walk.points))]
        times = 2 / np.clip([np.sort(paces[0])[:, :3].mean(axis=1), paces[1].min(axis=1)], 1e-6, 1).min(axis=0) - 1
        costs = times * [(self.shape(factor)[1] + 0.5) * factor**-0.15 for factor in factors]
        self.length = min(self.length * factors[int(np.argmin(costs))], self.step * _MAX_LEAPFROGS)
        return walk.part(slice(1, None))


def _paces(series: np.ndarray) -> np.ndarray:
    """1 less the correlation across a transition, with a row for each of the three lengths."""
    jumps = np.diff(series, axis=0) ** 2
    return np.array([jumps[index::3].mean(axis=(0, 1)) for index in range(3)]) / (2 * series.var(axis=(0, 1)) + 1e-100)


def _widest(points: np.ndarray) -> np.ndarray:
    """Half of the chains, along the direction in which the others differ most. It may show in no one coordinate."""
    means = points[:, ::2].mean(axis=0)
    return np.asarray(points[:, 1::2] @ np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[2][:1].T)


def _outlook(walk: Walk, kernel: _Kernel, ess: float) -> float:
    """Roughly the evaluations of a main run behind this map: those of its tours, and of their annealing."""
    touring = 1.5 * ess * memory(walk.points).max() * kernel.shape()[1]
    return float(touring + 1000 * walk.log_ratios.var() * math.ceil(QUARTER_TURN / kernel.step))


def refine(ensemble: Ensemble, mode: Mode, ess: float, limit: float, known: list[Mode]) -> Mode | None:
    """None once the chains have found their way to one of the `known` modes, as they do from a neck.

    No round is begun that would take the evaluations spent past `limit`.
    """
    rng, layout, begun = ensemble.rng, ensemble.target.layout, ensemble.spent
    transport = straight = mode.straight
    kernel, walk = _Kernel(min(mode.step, 1.0), QUARTER_TURN), mode.walk
    history: list[Walk] = []
    kept, best, stale = max(_NUMBERS // (CHAINS * layout.size), _FEWEST_KEPT), math.inf, 0
    fallback = mode
    for fits, transitions in enumerate(_ROUNDS):
        ensemble.begin("exploring")
        ensemble.use(transport)
        before = ensemble.spent
        walk = kernel.walk(ensemble, whole.pull(transport, walk.positions[-1]), min(transitions, 2 * kept))
        if not np.isfinite(walk.heights).all():  # the map overflowed where a chain stood, and has lost it
            outlook = math.inf
            break
        propriety.check_bounded(walk.positions, layout)
        if rejoined(ensemble, known, walk):
            return None
        outlook = _outlook(walk, kernel, ess)
        mode = Mode(transport, straight, walk, *kernel.shape())
        # A perfect map would save no more than this one costs over it in plain importance sampling.
        saving = min(outlook, ess * np.expm1(walk.log_ratios.var()) + 1)
        share, leapt = (ensemble.spent - begun) / saving, _LEAP * outlook < best
        stale, best, fallback = (0, outlook, mode) if outlook < 0.85 * best else (stale + 1, best, fallback)
        stalled = stale >= 1 + (fits == _FEWEST_FITS)
        enough = fits >= _FEWEST_FITS and not leapt and share > (_TOO_SOON if stalled else _TOO_DEAR)
        if enough or fits == len(_ROUNDS) - 1 or ensemble.spent + 4 * (ensemble.spent - before) > limit:
            break
        ensemble.begin("fitting the map")
        history = [*history[-2:], walk] if fits > 1 else [walk]
        seen = Walk.join(history)
        seen = seen.part(np.unique(np.linspace(0, len(seen.points) - 1, kept).round().astype(int)))
        transport, straight = whole.fit_map(straight, seen.sample(), CHAINS, ensemble.target, rng, first=not known)
        kernel.step = math.sqrt(kernel.step)
        kernel.length = math.sqrt(kernel.length * max(kernel.length, QUARTER_TURN))
    if not outlook < 2 * best:
        mode = fallback
    mode = mode._replace(transport=limited(ensemble, mode))
    ensemble.use(mode.transport)
    ensemble.play([put(whole.pull(mode.transport, mode.walk.positions[-1]))])
    mode = _measure(ensemble, mode, max(min(len(walk.points), kept), 24), limit)
    return None if rejoined(ensemble, known, mode.walk) else mode


def _watch(ensemble: Ensemble, mode: Mode, transitions: int) -> tuple[Mode, float]:
    """A walk in which nothing adapts, and the longest memory in it.

    Its trajectories vary in length as a tour's will. With one length, a whole turn would bring a chain back.
    """
    spreads = (mode.leapfrogs - mode.block) * ensemble.rng.uniform(-0.5, 0.5, transitions * mode.thinning)
    turns = [
        move(mode.step, mode.leapfrogs + round(spread), kept=number % mode.thinning == 0)
        for number, spread in enumerate(spreads, 1)
    ]
    values, *seen = ensemble.play(turns, "values", *Walk._fields)
    walk = Walk(*seen)
    return mode._replace(walk=walk, values=values), float(memory(walk.points).max())


def _measure(ensemble: Ensemble, mode: Mode, transitions: int, limit: float) -> Mode:
    """The last walk. A long memory is met by longer trajectories if they pay, and else by keeping fewer draws.

    A slow drift under a fast swing hardly shows across one transition, which is all that `_Kernel` looks at.
    """
    mode, slowest = _watch(ensemble, mode, transitions)
    factor = min(math.sqrt(slowest / _DIFFUSIVE), 4, _MAX_LEAPFROGS / mode.leapfrogs)
    if factor >= 2 and ensemble.spent + factor * transitions * CHAINS * mode.leapfrogs < limit:
        longer, left = _watch(ensemble, mode._replace(leapfrogs=round(factor * mode.leapfrogs)), transitions)
        if left * factor < _NOISE * slowest:
            mode, slowest = longer, left
    for _ in range(_MOST_HALVINGS):
        cost = 2 * mode.thinning * transitions * CHAINS * mode.leapfrogs
        if LONG_ENOUGH * slowest < transitions or ensemble.spent + cost > limit:
            break
        mode, slowest = _watch(ensemble, mode._replace(thinning=2 * mode.thinning), transitions)
    return mode
