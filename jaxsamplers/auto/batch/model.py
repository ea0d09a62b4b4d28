"""The model of a batch, as functions of a position and one data set."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.base import checks
from jaxsamplers.base.tracing import Model, with_data
from jaxsamplers.base.trees import Layout, PyTree
from jaxsamplers.maps.hierarchical import Hierarchical
from jaxsamplers.results.parameters import Constrain
from jaxsamplers.targets import joint
from jaxsamplers.targets.family import Family, Functions


class StructureError(ValueError):
    """The data sets do not all give the model the same parameters, or the same quantities to average."""


@dataclasses.dataclass(frozen=True)
class Subject:
    """The arguments of `estimate_many` that say what is to be averaged. `args` are shared by all the data sets."""

    logdensity: Callable[..., Any]
    position: PyTree
    args: tuple[Any, ...]
    fn: Callable[[PyTree], PyTree] | None
    dropped: tuple[str, ...] = ()  # of the model's variables, as their shapes differ between data sets

    @classmethod
    def of(cls, logdensity: Any, position: PyTree, args: Any, fn: Any, data: PyTree) -> "Subject":
        """`data` is one data set. It follows `args` if the function takes both, and else takes their place."""
        checks.function("logdensity", logdensity)
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, not {type(args).__name__}: for one argument write args=(data,)")
        if joint.of(logdensity) is None and isinstance(data, tuple):
            try:
                inspect.signature(logdensity).bind(position, *args, *data)
            except (TypeError, ValueError):
                return cls(logdensity, position, (), fn)
        return cls(logdensity, position, tuple(args), fn)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.position)

    @property
    def prior(self) -> Callable[[np.random.Generator, int], PyTree] | None:
        return self.logdensity.prior if isinstance(self.logdensity, Model) else None

    @property
    def labels(self) -> dict[str, Any]:
        return self.fn.labels if isinstance(self.fn, Constrain) else {}

    def _reading(self, data: PyTree) -> joint.Reading:
        model = joint.of(self.logdensity)
        assert model is not None
        reading = model.given(data)
        ours, theirs = (jax.tree.map(np.shape, position) for position in (self.position, reading.start))
        if ours != theirs:
            raise StructureError(f"every data set must give the model the parameters {ours}, but one gives {theirs}")
        return reading

    def _kept(self, fn: Model) -> Model:
        return dataclasses.replace(fn, function=lambda at: {n: v for n, v in fn(at).items() if n not in self.dropped})

    def _bare(self, position: PyTree, data: PyTree) -> Any:
        if isinstance(data, dict):
            return self.logdensity(position, *self.args, **data)
        return self.logdensity(position, *self.args, *data)

    @property
    def functions(self) -> Functions:
        plain = None if self.fn is None else with_data(checks.function("fn", self.fn))
        fn = plain and (lambda position, data: plain(position))
        if joint.of(self.logdensity) is None:
            return Functions(self._bare, None, fn)

        def priors(position: PyTree, data: PyTree) -> Any:
            companion = self._reading(data).logdensity.companion
            assert companion is not None
            return companion(position)

        return Functions(
            lambda position, data: self._reading(data).logdensity(position),
            priors if isinstance(self.logdensity, Hierarchical) else None,
            (lambda position, data: self._kept(self._reading(data).fn)(position)) if self._is_read(self.fn) else fn,
        )

    def _is_read(self, fn: Any) -> bool:
        return isinstance(fn, Constrain) and joint.of(self.logdensity) is not None

    def alone(self, data: PyTree) -> dict[str, Any]:
        """Arguments for `estimate`, on one data set as it was given."""
        if joint.of(self.logdensity) is None:
            return {"logdensity": Model(functools.partial(self._bare, data=data)), "fn": self.fn}
        logdensity, _, fn = self._reading(data)
        return {"logdensity": logdensity, "fn": self._kept(fn) if self._is_read(self.fn) else self.fn}

    def member(self, family: Family, data: PyTree) -> dict[str, Any]:
        """The same, from a family's traces. All its members then share a compiled program."""
        known: dict[str, Any] = {"prior": self.prior, "standard": getattr(self.logdensity, "standard", ())}
        logdensity, fn = Model(lambda position: family.logdensity(position, data), **known), self.fn
        if (labelled := family.priors) is not None:
            logdensity = Hierarchical(
                logdensity.function,
                lambda position: {name: prior for (_, name, _), prior in labelled(position, data).items()},
                {name: is_joint for _, name, is_joint in sorted(labelled.output)},
                **known,
            )
        if isinstance(fn, Constrain) and (values := family.fn) is not None:
            fn = dataclasses.replace(fn, function=lambda position: values(position, data), report=None, summed=False)
        return {"logdensity": logdensity, "fn": fn}
