"""One model for many data sets: its functions take the data as an argument, so that `vmap` can batch them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsamplers.base.tracing import Model, TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, pytree_dataclass, static
from jaxsamplers.targets.target import check_scalar


class Functions(NamedTuple):
    """Each takes a position and one data set."""

    logdensity: Callable[[PyTree, PyTree], Any]
    priors: Callable[[PyTree, PyTree], Any] | None  # the companion of a model that knows its hierarchy
    fn: Callable[[PyTree, PyTree], PyTree] | None


@pytree_dataclass
class Family:
    """`Functions`, traced for data sets of one shape."""

    logdensity: TracedFunction = static()
    priors: TracedFunction | None = static()
    fn: TracedFunction | None = static()
    layout: Layout = static()

    @classmethod
    def of(cls, functions: Functions, position: PyTree, data: PyTree) -> "Family":
        logdensity, priors, fn = (
            part and trace_function(Model(part), position, data, replayed=True) for part in functions
        )
        assert logdensity is not None
        check_scalar(logdensity.output)
        return cls(logdensity, priors, fn, Layout.of(position))

    @property
    def values(self) -> Layout:
        """Of what is averaged."""
        return self.layout if self.fn is None else Layout.of(self.fn.output)

    @property
    def footprint(self) -> int:
        """Elements that one evaluation with its gradient holds at once, roughly."""
        return max(self.logdensity.footprint, self.layout.size) + self.logdensity.history

    def hierarchy(self, data: PyTree) -> TracedFunction | None:
        """The function that a `NonCentring` layer needs, for one traced data set."""
        if (priors := self.priors) is None:
            return None
        companion = dataclasses.replace(priors, function=lambda position: priors(position, data), replay=None)
        return dataclasses.replace(self.logdensity, companion=companion)
