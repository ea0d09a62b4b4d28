"""Monte Carlo without burn-in, on JAX.

The public API is the names in `__all__`, here and in each subpackage listed there. Names load on
first use, so importing the package costs nothing and the command line can set up JAX before it starts.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxsamplers import distributions, examples, kernels, restore
    from jaxsamplers.auto.estimate import estimate
    from jaxsamplers.base.errors import ReliabilityWarning, SamplingError
    from jaxsamplers.engine.runner import run
    from jaxsamplers.results.estimate import Estimate

_HOMES = {
    "Estimate": "results.estimate",
    "ReliabilityWarning": "base.errors",
    "SamplingError": "base.errors",
    "estimate": "auto.estimate",
    "run": "engine.runner",
}

__all__ = [
    "Estimate",
    "ReliabilityWarning",
    "SamplingError",
    "distributions",
    "estimate",
    "examples",
    "kernels",
    "restore",
    "run",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
