"""Checking a plan before its run, and the answer after it, against what the exploring chains saw.

Replicates start from the map, and so can all miss the same part of the target. The chains never used it as a start.
"""

import math

import numpy as np

from jaxsamplers.adaptation.settings import SETTINGS
from jaxsamplers.auto.check.propriety import names
from jaxsamplers.auto.explore.walks import Mode, autocorrelation_time
from jaxsamplers.auto.run.levels import Annealing
from jaxsamplers.auto.run.plan import Problem, WarmupReference
from jaxsamplers.base.errors import Doubt
from jaxsamplers.base.names import element_names, flat
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.results import tails
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.results.parameters import Constrain

_ADVICE = (
    "Reparameterise them: write a hierarchy in its non-centred form, or give weakly known parameters tighter priors."
)


def _worst(problem: Problem, scores: np.ndarray) -> str:
    labels, order = names(problem.target.layout), np.argsort(-scores)[:3]
    return ", ".join(labels[index] for index in order if scores[index] >= scores.max() / 2)


def _suspects(problem: Problem, mode: Mode) -> str:
    """The coordinates whose values best tell where the map fits badly."""
    points = mode.walk.points.reshape(-1, problem.target.dimension)
    misfit = abs(mode.walk.log_ratios - np.median(mode.walk.log_ratios)).ravel()
    misfit -= misfit.mean()
    return _worst(problem, abs(misfit @ points) + abs(misfit @ abs(points)))


def distrust(problem: Problem, mode: Mode, annealing: Annealing) -> tuple[str, ...]:
    times = autocorrelation_time(mode.walk.points)
    if SETTINGS.chains.long_enough * times.max() > 1.5 * len(mode.walk.points):
        return (
            Doubt(
                "slow-chains",
                "The target is too hard for the budget of tuning: the chains hardly moved in "
                f"{_worst(problem, times)}, so the answer cannot be trusted. {_ADVICE} A higher target_ess raises the "
                "budget.",
            ),
        )
    if annealing.variance > SETTINGS.running.distrusted_variance:
        return (
            Doubt(
                "poor-map",
                f"The target is too far from the fitted map, most of all in {_suspects(problem, mode)}. After "
                f"{len(annealing.betas) - 1:,} levels of annealing the log weights have a variance of "
                f"{annealing.variance:.2g}, so the answer cannot be trusted. {_ADVICE}",
            ),
        )
    return ()


def reference(problem: Problem, log_evidence: float, error: float) -> WarmupReference:
    mode = problem.modes[0]
    found = WarmupReference(log_evidence, error, _suspects(problem, mode))
    if len(problem.modes) > 1:
        return found
    means, draws = mode.values.mean(axis=0), math.prod(mode.values.shape[:2])
    return found._replace(
        mean=means.mean(axis=0),
        stderr=means.std(axis=0) / math.sqrt(len(means)),
        ess=draws / autocorrelation_time(mode.values),
    )


def objections(seen: WarmupReference, result: Estimate) -> tuple[str, ...]:
    """The first reason, if there is one, to think that the replicates missed a part of the target."""
    if math.isinf(seen.error):  # The run rests on no chain, and its moves need not be accepted.
        return ()
    stalls, tried = result.diagnostics["stalls"], result.diagnostics["cautious"]
    if stalls > 3 + SETTINGS.running.stalls * tried:
        return (
            Doubt(
                "divergences",
                f"{stalls:,} of {tried:,} trajectories with very short steps diverged, so the target has a neck or a "
                f"wall that the run may not have entered. Look first at {seen.suspects}. {_ADVICE}",
            ),
        )
    assert result.log_evidence is not None
    assert result.log_evidence_stderr is not None
    if abs(result.log_evidence - seen.log_evidence) > 0.02 + 4.5 * math.hypot(seen.error, result.log_evidence_stderr):
        return (
            Doubt(
                "missed-mass",
                f"The log evidence is {result.log_evidence:.2f} from the map's side, but {seen.log_evidence:.2f} +/- "
                f"{seen.error:.2f} from the target's. The map misses a part of the target, so the answer cannot be "
                f"trusted. Look first at {seen.suspects}. {_ADVICE}",
            ),
        )
    if seen.mean is None:
        return ()
    with np.errstate(all="ignore"):
        # Chains that never met a rare value do not show it in their spread.
        errors = np.hypot(np.fmax(seen.stderr, flat(result.sd) / np.sqrt(seen.ess)), flat(result.stderr))
        misses = np.nan_to_num(abs(flat(result.mean) - seen.mean) / (errors + 1e-5 * abs(seen.mean)), posinf=0.0)
    if misses.max() > 0.7 + math.sqrt(2 * math.log(1e4 * len(misses))):
        return (
            Doubt(
                "missed-mass",
                f"The mean of {element_names(result.mean)[misses.argmax()]} is {misses.max():.0f} standard errors from "
                "that of the exploring chains, so one or the other missed a part of the target, and the answer cannot "
                f"be trusted. Look first at {seen.suspects}. {_ADVICE}",
            ),
        )
    return ()


def of_the_draws(result: Estimate, fn: TracedFunction | None) -> tuple[str, ...]:
    """Tails with no variance, and a model's parameters that have run into the limits of the arithmetic."""
    kept = result.mean if result._parameters is None else {name: result.mean[name] for name in result._parameters}
    doubts = tails.infinite_variance(result._at_draws, element_names(kept))
    if fn is not None and isinstance(fn.function, Constrain) and result._parameters is not None:
        doubts += tails.saturated({name: result._parameters[name] for name in fn.function.constrained})
    return doubts
