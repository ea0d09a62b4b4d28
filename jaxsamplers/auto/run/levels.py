"""Annealing the chains from the normal to a mode and back, to choose the levels and to weigh the mode.

Forward weights err low where the map misses mass, and backward ones err high. Bridging the two (Bennett 1976) gives a
log mass that has heard from both sides, and the gap between them is the variance of a log weight.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.adaptation.tape import Turn
from jaxsamplers.auto.explore.ensemble import CHAINS, Ensemble, move, put
from jaxsamplers.auto.explore.walks import Mode
from jaxsamplers.auto.run.roots import root
from jaxsamplers.restore.jumps.annealed import MAX_LEVELS

_NOTHING = 1e8  # A log ratio this far down only stands for -inf, and levels need not lead up from it.


class Annealing(NamedTuple):
    betas: np.ndarray  # inverse temperatures from 0 to 1, at equal distances
    length: float  # the sum of those: the integral over β of the standard deviation of log r
    forward: np.ndarray  # log weights on reaching each level but the first, with a column for each chain
    backward: np.ndarray  # the same for whole paths that started from the target
    log_ratios: np.ndarray  # at draws of the target

    @property
    def variance(self) -> float:
        """Of a log weight. It is infinite if no forward chain has any weight."""
        alive = self.forward[-1][np.isfinite(self.forward[-1])]
        return max(float(np.median(self.backward) - np.median(alive)), 0.0) if len(alive) else math.inf

    def refined(self, count: int) -> np.ndarray:
        """The inverse temperatures of another number of levels."""
        return np.interp(np.linspace(0, 1, count + 1), np.linspace(0, 1, len(self.betas)), self.betas)

    def bridge(self) -> tuple[float, float]:
        """The log mass, and its standard error."""

        def terms(log_mass: float) -> tuple[np.ndarray, np.ndarray]:
            return special.expit(self.forward[-1] - log_mass), special.expit(log_mass - self.backward)

        ends = np.concatenate([self.forward[-1], self.backward])
        ends = np.sort(ends[np.isfinite(ends)])
        if math.isinf(self.variance):
            return float(np.median(ends)), math.inf
        log_mass = root(lambda at: -np.subtract(*terms(at)).sum(), ends[0] - 40, ends[-1] + 40)
        return log_mass, math.sqrt(
            sum(part.var() / (len(part) * part.mean() ** 2 + 1e-300) for part in terms(log_mass))
        )


def _log_ratios(ensemble: Ensemble, mode: Mode, turns: list[Turn]) -> np.ndarray:
    (ratios,) = ensemble.play(turns, "log_ratios")
    return np.where(np.isfinite(ratios) & (ratios > np.median(mode.walk.log_ratios) - _NOTHING), ratios, -np.inf)


def _survey(ensemble: Ensemble, mode: Mode, index: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The β that the chains reach in equal strides, and the distance to each. The last of the `most` is longer."""
    turn = put(ensemble.rng.standard_normal(mode.walk.points.shape[1:]), index)
    betas, distances, least = [0.0], [0.0], np.ptp(np.quantile(mode.walk.log_ratios, [0.16, 0.84])) / 2
    for _ in range(most):
        ratios = _log_ratios(ensemble, mode, [turn])
        # A chain far below the others only loses its own weight, so the spread is that of the upper part.
        upper = np.sort(ratios[np.isfinite(ratios)])[-3 * CHAINS // 4 :]
        spread = max(1.37 * upper.std() if len(upper) > 1 else 0.0, 0.8 * least, 1e-6)
        betas.append(min(betas[-1] + SETTINGS.running.stride / spread, 1.0))
        distances.append(distances[-1] + (betas[-1] - betas[-2]) * spread)
        if betas[-1] == 1:
            break
        turn = move(mode.step, mode.block, beta=betas[-1])
    return np.array([*betas[:-1], 1.0]), np.array(distances)


def _sweeps(ensemble: Ensemble, mode: Mode, openings: list[list[Turn]], betas: np.ndarray) -> np.ndarray:
    """log r at each β but the last, with a column for each chain after each opening."""
    moves = [move(mode.step, mode.block, beta=beta) for beta in betas[1:-1]]
    ratios = _log_ratios(ensemble, mode, [turn for opening in openings for turn in (*opening, *moves)])
    return np.hstack(list(ratios.reshape(len(openings), -1, CHAINS)))


def anneal_both_ways(ensemble: Ensemble, mode: Mode, index: int, limit: float) -> Annealing:
    """The ensemble must be using the map, in which the mode has this index.

    The levels are no more than will keep the evaluations spent under `limit`.
    """
    settings = SETTINGS.running
    marks, distances = _survey(
        ensemble, mode, index, int(np.clip((limit - ensemble.spent) / (3 * CHAINS * mode.block), *settings.strides))
    )
    count, draws = len(marks) - 1, mode.walk.points
    for attempt in range(settings.attempts):
        betas = np.interp(np.linspace(0, distances[-1], count + 1), distances, marks)
        starts = draws[
            np.linspace(0, len(draws) - 1, np.clip(settings.cheap // count, 1, settings.repeats)).astype(int)
        ]
        rising = _sweeps(ensemble, mode, [[put(ensemble.rng.standard_normal(s.shape), index)] for s in starts], betas)
        openings = [[put(start, index)] for start in starts]
        falling, gaps = _sweeps(ensemble, mode, openings, betas[::-1]), np.diff(betas)[:, None]
        forward, backward = np.cumsum(gaps * rising, axis=0), np.sum(gaps[::-1] * falling, axis=0)
        annealing = Annealing(betas, float(distances[-1]), forward, backward, falling[0])
        affordable = min((limit - ensemble.spent) / (2 * CHAINS * mode.block), MAX_LEVELS)
        wanted = int(min(count * annealing.variance / settings.trial_variance + 0.5, affordable))
        if math.isinf(annealing.variance) or wanted <= count * (2.0 if attempt else 1.3):
            break
        count = wanted
    return annealing
