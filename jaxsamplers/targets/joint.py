"""The log-density of a model that was read from NumPyro or PyMC."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsamplers.base.tracing import Model
from jaxsamplers.base.trees import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Joint:
    """The function of a reader's `Model`, with what `estimate` needs to know of the model."""

    function: Callable[[PyTree], Any]
    by_site: Callable[[PyTree], dict[str, Any]]  # the terms of each of its variables. It is called only for a message.
    needs_float64: bool
    #: Reads the model again with other data, by name. They may be traced.
    given: Callable[[Any], "Reading"]

    def __call__(self, position: PyTree) -> Any:
        return self.function(position)


class Reading(NamedTuple):
    logdensity: Model
    start: PyTree  # the model's default position, at which it may have no density
    fn: Model


def of(logdensity: Any) -> Joint | None:
    return logdensity.function if isinstance(logdensity, Model) and isinstance(logdensity.function, Joint) else None


def needs_float64(logdensity: Any) -> bool:
    return (joint := of(logdensity)) is not None and joint.needs_float64


def check_start(logdensity: Any, position: PyTree, value: float) -> None:
    """A reader has searched for a start, so a model with no density there is at fault. Name its variables."""
    if (joint := of(logdensity)) is None or np.isfinite(value):
        return
    totals = {name: float(np.sum(terms)) for name, terms in joint.by_site(position).items()}
    faulty = ", ".join(f"{total} for {name}" for name, total in totals.items() if not np.isfinite(total))
    raise ValueError(
        f"The model has no finite density at its start: the log-density is {faulty or value}. Neither draws from the "
        "prior nor points near the default start had one. Look for data that are NaN or outside the support of their "
        "distribution, and for parameters that are invalid."
    )
