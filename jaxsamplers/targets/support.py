"""Reporting evaluations at which the log-density was NaN or +inf."""

from collections.abc import Mapping

from jax import Array

from jaxsamplers.base.errors import SamplingError
from jaxsamplers.targets.target import Evaluation


def counters(evaluation: Evaluation) -> dict[str, Array]:
    """The counters that every sampler of a `Target` puts in its `Info`."""
    return {"nan_evaluations": evaluation.undefined, "infinite_evaluations": evaluation.infinite}


def check(totals: Mapping[str, float]) -> None:
    """Stop a run that met a log-density of +inf."""
    if totals.get("infinite_evaluations"):
        raise SamplingError(
            f"logdensity was +inf at {totals['infinite_evaluations']:,.0f} points. The target is unbounded "
            "there or its arithmetic overflowed: check that it is proper, and compute on the log scale"
        )


def warnings(totals: Mapping[str, float], evaluations: int) -> tuple[str, ...]:
    """Say how often NaN was taken for zero density."""
    undefined = totals.get("nan_evaluations")
    if not undefined:
        return ()
    return (
        f"logdensity was NaN in {undefined:,.0f} of {evaluations:,} evaluations, which counted as zero "
        "density. That is right outside the support, where returning -inf ends this warning. "
        "If those points are inside it, the answer is wrong: mend the log-density.",
    )
