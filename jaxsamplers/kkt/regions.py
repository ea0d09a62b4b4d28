"""Where a chain teleports: a function α from positions to [0, 1], of which a set C is the case of 0 or 1.

Douc, Durmus, Enfroy and Olsson, equations 4.2, 5.5 and 5.7. Teleports land in the law proportional to α p.
"""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.base import checks
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, as_float, float_dtype, pytree_dataclass, static
from jaxsamplers.distributions.laws import Distribution, example
from jaxsamplers.targets import support
from jaxsamplers.targets.target import Evaluation, Target


class Region(abc.ABC):
    @abc.abstractmethod
    def log_alpha(self, position: PyTree, logdensity: Array) -> Array:
        """log α at a position whose log-density is known. NaN stands for an α outside [0, 1]."""


@pytree_dataclass
class LevelSet(Region):
    level: Any

    def log_alpha(self, position: PyTree, logdensity: Array) -> Array:
        return log_indicator(logdensity < self.level)


@pytree_dataclass
class Envelope(Region):
    law: Distribution
    log_constant: Any
    soft: bool = static()

    def log_alpha(self, position: PyTree, logdensity: Array) -> Array:
        return under_envelope((self.log_constant - logdensity) + self.law.logdensity(position), self.soft)


@pytree_dataclass
class Function(Region):
    alpha: TracedFunction = static()

    def log_alpha(self, position: PyTree, logdensity: Array) -> Array:
        alpha = jnp.asarray(self.alpha(position))
        if alpha.dtype == bool:
            return log_indicator(alpha)
        alpha = alpha.astype(float_dtype())
        # A sum of probabilities can pass 1 by rounding alone.
        return jnp.where(alpha <= 1 + 1e-6, jnp.log(jnp.minimum(alpha, 1)), jnp.nan)


def log_indicator(inside: Array) -> Array:
    return jnp.where(inside, as_float(0), as_float(-np.inf))


def under_envelope(log_ratio: Array, soft: bool) -> Array:
    """log α from log(c φ / p). NaN stays NaN."""
    capped = jnp.minimum(log_ratio, 0)
    return capped if soft else jnp.where(capped < 0, -jnp.inf, capped)


class Site(NamedTuple):
    """A point, with the target and α there. α counts as 0 where the density is 0, or where α is `invalid`."""

    point: Array
    evaluation: Evaluation
    log_alpha: Array
    invalid: Array

    @property
    def restricted(self) -> Evaluation:
        """The evaluation of α p. Its gradient is that of p, which a Metropolis step corrects for."""
        return self.evaluation._replace(logdensity=self.evaluation.logdensity + self.log_alpha)

    @property
    def faults(self) -> dict[str, Array]:
        """The counters of what can go wrong in an evaluation."""
        return {**support.counters(self.evaluation), "invalid_alpha": self.invalid}


def survey(target: Target, region: Region, point: Array, gradient: Any = False) -> Site:
    """Evaluate the target and α, once each."""
    evaluation = target.evaluate(point, gradient)
    log_alpha = region.log_alpha(target.position(point), evaluation.logdensity)
    supported, undefined = evaluation.logdensity > -jnp.inf, jnp.isnan(log_alpha)
    return Site(point, evaluation, jnp.where(supported & ~undefined, log_alpha, -jnp.inf), supported & undefined)


@jax.jit(static_argnums=3)
def survey_rows(target: Target, region: Region, points: Array, gradient: bool) -> Site:
    """`survey` at each row of `points`."""
    return jax.vmap(lambda point: survey(target, region, point, gradient))(points)


ALPHA_ADVICE = "Make the region's function return a probability or a boolean, and a law's logdensity never NaN."


def check_alpha(counters: Mapping[str, float]) -> None:
    if counters["invalid_alpha"]:
        raise SamplingError(
            f"alpha was outside [0, 1] or NaN at {counters['invalid_alpha']:,.0f} points where the target has mass. "
            + ALPHA_ADVICE
        )


def as_region(region: Any, position: PyTree) -> Region:
    """Check a region, or wrap a function alpha(position), for positions of the given shapes."""
    if isinstance(region, Envelope) and Layout.of(example(region.law, "proposal")) != Layout.of(position):
        raise ValueError("the region's law must draw positions with the same structure and shapes as the target's")
    if isinstance(region, Region):
        return region
    if not callable(region):
        raise TypeError(
            "region must come from kkt.level_set or kkt.envelope, or be a function alpha(position), "
            f"not be {type(region).__name__}"
        )
    try:
        alpha = trace_function(region, position)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "the region's function cannot be traced by JAX: use &, | and jnp.where in place of `and`, `or` and `if`"
        ) from error
    if getattr(alpha.output, "shape", None) != () or np.dtype(alpha.output.dtype).kind == "c":
        raise ValueError("the region's function must return one real scalar: a boolean, or alpha in [0, 1]")
    return Function(alpha)


def level_set(level: float) -> Region:
    """The region of low density, where `logdensity(position) < level`."""
    return LevelSet(as_float(checks.finite("level", level)))


def envelope(proposal: Distribution, *, log_constant: float, soft: bool = False) -> Region:
    """The region under the envelope c φ, where p ≤ c φ.

    Args:
        proposal: the law φ.
        log_constant: log c.
        soft: whether to teleport from elsewhere too, with α = min(1, c φ / p).
    """
    example(proposal, "proposal")
    if not isinstance(soft, bool):
        raise TypeError(f"soft must be True or False, not {soft!r}")
    return Envelope(proposal, as_float(checks.finite("log_constant", log_constant)), soft)
