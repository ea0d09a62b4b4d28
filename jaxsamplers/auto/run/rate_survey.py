"""The pilot behind both diffusion recipes: a fitted law, and the partial rate over a weighted sample."""

import dataclasses
import math

import numpy as np
from scipy.special import logsumexp

from jaxsamplers.auto.run.laws import cover
from jaxsamplers.auto.run.plan import Problem
from jaxsamplers.base import random
from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.distributions.laws import Distribution, draw_points
from jaxsamplers.restore.diffusions import levels, rates
from jaxsamplers.restore.diffusions.motions import Motion
from jaxsamplers.results import tails

_DRAWS = 8192
_LEAST_WORTH = 0.02


@dataclasses.dataclass(frozen=True)
class Survey:
    """An importance sample of the target. Its heavy tails reach rates that a run meets once in 10⁸ events."""

    rate: rates.PartialRate
    law: Distribution
    log_evidence: float
    weights: np.ndarray  # normalised
    partial: np.ndarray  # κ̃
    ratio: np.ndarray  # the normalised target over the law

    def level(self, values: np.ndarray, tail: float) -> float:
        """The least of the values that the target exceeds with probability under `tail`."""
        order = np.argsort(-values)
        return float(values[order][np.searchsorted(np.cumsum(self.weights[order]), tail)])

    def warnings(self, method: str) -> tuple[str, ...]:
        """Both samplers lean on the law to reach all of the target, so say if it does not."""
        worth = 1 / np.sum(self.weights**2)
        shape = tails.pareto_shape(self.weights, _DRAWS)
        heavy = shape > tails.HEAVY_SHAPE and self.weights.max() ** 2 * worth > tails.HEAVY_SHARE
        if worth > _LEAST_WORTH * _DRAWS and not heavy:
            return ()
        return (
            Doubt(
                "poor-map",
                f"The fitted law covers the target badly ({_DRAWS:,} draws from it were worth {worth:,.0f}, with "
                f"Pareto shape {shape:.2f}), so {method} may miss part of the target and its error bars cannot be "
                "trusted. "
                'Reparameterise the target, or use method="restore".',
            ),
        )


def survey(problem: Problem) -> Survey:
    """Fit the law, give Brownian motion its scale, and weigh draws from it and from a wider copy."""
    unscaled = rates.make_rate(problem.target, None)
    problem.check_smooth(order=2)
    target, law, scale, _ = cover(problem)
    rate = dataclasses.replace(unscaled, target=target, motion=Motion(scale))
    points = np.array(draw_points(law, target.layout, _DRAWS, random.host_key(problem.ensemble.rng)), np.float64)

    centre, marginal = np.median(points, axis=0), 1 + 2 / math.sqrt(target.dimension)
    points[::2] = centre + marginal * (points[::2] - centre)
    log_target, partial, log_law = levels.survey(rate, law, points)
    narrowed = levels.survey(rate, law, centre + (points - centre) / marginal)[2]
    problem.ensemble.spend(2 * _DRAWS)
    with np.errstate(all="ignore"):
        log_weights = log_target - np.logaddexp(log_law, narrowed - target.dimension * math.log(marginal)) + math.log(2)
    usable = np.isfinite(log_weights + partial + log_law)
    if not np.any(usable & (partial < 0)):
        raise SamplingError(
            "The target's second derivatives are NaN, or show no peak inside its support, so a diffusion cannot "
            'sample it. Use unconstrained parameters and a smooth log-density, or method="restore".'
        )
    log_total = float(logsumexp(log_weights[usable]))
    log_evidence = log_total - math.log(_DRAWS)
    ratio = np.exp(np.minimum(log_target[usable] - log_law[usable] - log_evidence, 100))
    weights = np.exp(log_weights[usable] - log_total)
    return Survey(rate, law, log_evidence, weights, partial[usable], ratio)
