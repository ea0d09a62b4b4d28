"""Monte Carlo without burn-in, on JAX.

The public API is the names in `__all__`, here and in each subpackage listed there. Names load on
first use, so importing the package costs nothing and the command line can set up JAX before it starts.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

if TYPE_CHECKING:
    from jaxsamplers import (
        couplings,
        distributions,
        examples,
        kernels,
        kkt,
        pdmp,
        perfect,
        plots,
        restore,
        smc,
        unbiased,
    )
    from jaxsamplers.auto.batch.many import estimate_many
    from jaxsamplers.auto.estimate import estimate
    from jaxsamplers.base.errors import ReliabilityWarning, SamplingError
    from jaxsamplers.engine.runner import run
    from jaxsamplers.interop.custom_sampler import custom_sampler
    from jaxsamplers.interop.numpyro_models import from_numpyro
    from jaxsamplers.interop.pymc_models import from_pymc
    from jaxsamplers.perfect.paths.sample import perfect_sample
    from jaxsamplers.results.comparison import compare
    from jaxsamplers.results.estimate import Estimate
    from jaxsamplers.results.loading import load
    from jaxsamplers.smc.model import FeynmanKac

_HOMES = {
    "Estimate": "results.estimate",
    "FeynmanKac": "smc.model",
    "ReliabilityWarning": "base.errors",
    "SamplingError": "base.errors",
    "compare": "results.comparison",
    "custom_sampler": "interop.custom_sampler",
    "estimate": "auto.estimate",
    "estimate_many": "auto.batch.many",
    "from_numpyro": "interop.numpyro_models",
    "from_pymc": "interop.pymc_models",
    "load": "results.loading",
    "perfect_sample": "perfect.paths.sample",
    "run": "engine.runner",
}

__all__ = [
    "Estimate",
    "FeynmanKac",
    "ReliabilityWarning",
    "SamplingError",
    "compare",
    "couplings",
    "custom_sampler",
    "distributions",
    "estimate",
    "estimate_many",
    "examples",
    "from_numpyro",
    "from_pymc",
    "kernels",
    "kkt",
    "load",
    "pdmp",
    "perfect",
    "perfect_sample",
    "plots",
    "restore",
    "run",
    "smc",
    "unbiased",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
