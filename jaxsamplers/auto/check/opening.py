"""From the user's call to chains on a flat target."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.auto.check import inputs, mending
from jaxsamplers.auto.check.precision import Inspector
from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.base.errors import PrecisionError
from jaxsamplers.base.trees import PyTree
from jaxsamplers.engine import runner, verification
from jaxsamplers.targets import data, joint
from jaxsamplers.targets.segments import Evaluate
from jaxsamplers.targets.target import Target, as_position, make_target

_NEARBY = 8  # points, at which the gradient and the precision are first looked at
_NUDGE = 1e-3


class Call(NamedTuple):
    """The arguments of `estimate` that say what is to be averaged, as they were given."""

    logdensity: Callable[..., Any]
    initial_position: PyTree
    args: Any
    fn: Callable[[PyTree], PyTree] | None
    starts: PyTree


class Opening(NamedTuple):
    ensemble: Ensemble
    starts: np.ndarray  # rows, of which the first is the initial position
    start: np.ndarray  # where the chains begin
    inspector: Inspector
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def _aimed(ensemble: Ensemble, target: Target) -> Evaluate:
    """Evaluation of a target by the chains' own program. They are left on that target."""
    if target is not ensemble.target:
        ensemble.aim(target)
    return ensemble.raw


def begin(call: Call, rng: np.random.Generator, report: Callable[[str, int], None], *, may_widen: bool) -> Opening:
    """Check the call. If it `may_widen` to float64 and needs to, raise `PrecisionError`."""
    position = as_position(call.initial_position)
    if (blurred := data.losses(call.args)) and may_widen:
        raise PrecisionError(*blurred)
    target = make_target(call.logdensity, position, call.args)
    traced_fn = None if call.fn is None else runner.trace_fn(call.fn, position)
    starts = inputs.starting_points(target.layout, position, call.starts)
    with inputs.differentiating():
        ensemble = Ensemble(target, traced_fn, rng, report)
        logdensities = ensemble.raw(starts)[0]
    start = mending.foothold(ensemble, starts[0], logdensities[0])
    nearby = start + _NUDGE * np.maximum(abs(start), 1) * rng.standard_normal((_NEARBY, target.dimension))
    inspector = Inspector.of(call.logdensity, position, call.args, may_widen=may_widen)
    with np.errstate(all="ignore"):
        if not np.isfinite(logdensities).all():
            ensemble.check_no_failure()
        inspector.at_start(ensemble.raw, np.vstack([start, nearby]))
        joint.check_start(call.logdensity, position, logdensities[0])
        inputs.check_logdensities(logdensities)
        verification.verified(target, verification.around(target, start), partial(_aimed, ensemble), inspector.double)
        notes = mending.gradient(ensemble, nearby) + mending.angles(ensemble, nearby[0], start)
    if any(np.asarray(leaf).dtype.kind != "f" for leaf in jax.tree.leaves(call.initial_position)):
        notes += (
            "initial_position holds integers, but every coordinate is continuous: this integrates over the real "
            "line, and does not sum over counts. Write 0.0 for 0 to end this note.",
        )
    if target.function.may_fail:
        notes += (
            "The log-density has a while loop or a callback, which may fail far from its mass, so it was not "
            "evaluated there. Other modes were looked for only by symmetry, near the start, and from starts.",
        )
    return Opening(ensemble, starts, start, inspector, notes, blurred)
