"""Reporting evaluations at which the log-density was NaN or +inf."""

from collections.abc import Mapping

from jax import Array

from jaxsamplers.base.errors import Doubt, SamplingError
from jaxsamplers.targets.target import Evaluation

_STRAY = 10


def counters(evaluation: Evaluation) -> dict[str, Array]:
    """The counters that every sampler of a `Target` puts in its `Info`."""
    return {"nan_evaluations": evaluation.undefined, "infinite_evaluations": evaluation.infinite}


def _infinite(times: float) -> str:
    return (
        f"The log-density was +inf at {times:,.0f} points. The target is unbounded there or its arithmetic overflowed: "
        "check that it is proper, and compute on the log scale."
    )


def check(totals: Mapping[str, float]) -> None:
    """Stop a run that met a log-density of +inf at more than a few stray points."""
    if totals.get("infinite_evaluations", 0) > _STRAY:
        raise SamplingError(_infinite(totals["infinite_evaluations"]))


def warnings(totals: Mapping[str, float], evaluations: int) -> tuple[str, ...]:
    """Say how often NaN or +inf was taken for zero density."""
    found = []
    if infinite := totals.get("infinite_evaluations"):
        found.append(Doubt("not-finite", f"{_infinite(infinite)} Those points counted as zero density."))
    if undefined := totals.get("nan_evaluations"):
        found.append(
            Doubt(
                "not-finite",
                f"The log-density was NaN in {undefined:,.0f} of {evaluations:,} evaluations, which counted as zero "
                "density. That is right outside the support, where returning -inf ends this warning. "
                "If those points are inside it, the answer is wrong: mend the log-density.",
            )
        )
    return tuple(found)
