"""Gaussian, Student-t, mixture and user-defined laws on positions."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from jaxsamplers.base import checks, linear, random
from jaxsamplers.base.tracing import TracedFunction, trace_function
from jaxsamplers.base.trees import Layout, PyTree, as_float, pytree_dataclass, select, static
from jaxsamplers.targets.target import as_position


class Distribution(abc.ABC):
    """A normalised law on positions. Build one with the functions of this package."""

    @abc.abstractmethod
    def sample(self, key: Array) -> PyTree:
        """Draw one position."""

    @abc.abstractmethod
    def logdensity(self, position: PyTree) -> Array:
        """The normalised log-density."""

    @property
    def _uniforms(self) -> int:
        """How many uniforms `_from_noise` takes."""
        return 0

    def _from_noise(self, key: Array, normal: Array, uniform: Array) -> PyTree:
        """Draw from noise that a sampler has already made, which spares it a second pass of the cipher.

        `normal` has one entry a coordinate. A law may use the key as well, or instead: it is independent.
        """
        return self.sample(key)


def example(law: Distribution, name: str) -> PyTree:
    """The shapes of a law's positions. `name` is the argument that should hold the law."""
    if not isinstance(law, Distribution):
        raise TypeError(
            f"{name} must come from jaxsamplers.distributions, not be {type(law).__name__}: "
            "wrap your own law with distributions.custom(sample, logdensity)"
        )
    return _sample.eval_shape(law, _KEY_SHAPE)


def real_example(law: Distribution, name: str, advice: str) -> PyTree:
    """The same for a continuous method. `advice` says what to do about a target that is not."""
    position = example(law, name)
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(position)):
        raise TypeError(f"{name} must draw floating-point positions: {advice}")
    return position


@jax.jit(static_argnums=(1, 2))
def draw_points(law: Distribution, layout: Layout, count: int, key: Array) -> Array:
    """Flat draws from a law, in rows."""
    return jax.vmap(lambda key: layout.flatten(law.sample(key)))(random.split(key, count))


_sample = jax.jit(lambda law, words: law.sample(random.from_words(*words)))
_KEY_SHAPE = jax.ShapeDtypeStruct((2,), np.uint32)


@pytree_dataclass
class Gaussian(Distribution):
    layout: Layout = static()
    mean: Any
    scale: Any
    inverse_scale: Any
    log_determinant: Any  # of the scale

    def sample(self, key: Array) -> PyTree:
        return self.place(random.normal(key, (self.layout.size,)))

    def _from_noise(self, key: Array, normal: Array, uniform: Array) -> PyTree:
        return self.place(normal)

    def place(self, standard: Array) -> PyTree:
        """The position with these whitened coordinates."""
        return self.layout.unflatten(self.mean + linear.apply(self.scale, standard))

    def squared_distance(self, position: PyTree) -> Array:
        return jnp.sum(linear.apply(self.inverse_scale, self.layout.flatten(position) - self.mean) ** 2)

    def logdensity(self, position: PyTree) -> Array:
        constant = self.log_determinant + self.layout.size * math.log(2 * math.pi) / 2
        return -self.squared_distance(position) / 2 - constant


@pytree_dataclass
class StudentT(Distribution):
    core: Gaussian
    degrees: Any

    def sample(self, key: Array) -> PyTree:
        normal_key, gamma_key = random.split(key)
        normal = random.normal(normal_key, (self.core.layout.size,))
        half = self.degrees / 2
        return self.core.place(normal * jnp.sqrt(half / jax.random.gamma(gamma_key, half, dtype=normal.dtype)))

    def logdensity(self, position: PyTree) -> Array:
        degrees, size = self.degrees, self.core.layout.size
        constant = gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * jnp.log(degrees * math.pi)
        decay = (degrees + size) / 2 * jnp.log1p(self.core.squared_distance(position) / degrees)
        return constant - self.core.log_determinant - decay


@pytree_dataclass
class Mixture(Distribution):
    components: tuple[Distribution, ...]
    weights: Any

    def sample(self, key: Array) -> PyTree:
        choice_key, draw_key = random.split(key)
        return self._choose(random.uniform(choice_key), [law.sample(draw_key) for law in self.components])

    @property
    def _uniforms(self) -> int:
        return 1 + max(law._uniforms for law in self.components)

    def _from_noise(self, key: Array, normal: Array, uniform: Array) -> PyTree:
        draws = [law._from_noise(key, normal, uniform[1 : 1 + law._uniforms]) for law in self.components]
        return self._choose(uniform[0], draws)

    def _choose(self, uniform: Array, draws: list[PyTree]) -> PyTree:
        edges, chosen = jnp.cumsum(self.weights), draws[0]
        for index, draw in enumerate(draws[1:]):
            chosen = select(uniform >= edges[index], draw, chosen)
        return chosen

    def logdensity(self, position: PyTree) -> Array:
        return logsumexp(jnp.log(self.weights) + jnp.stack([law.logdensity(position) for law in self.components]))


@pytree_dataclass
class Custom(Distribution):
    draw: TracedFunction = static()
    density: TracedFunction = static()

    def sample(self, key: Array) -> PyTree:
        return self.draw(key)

    def logdensity(self, position: PyTree) -> Array:
        return self.density(position)


def gaussian(mean: PyTree, covariance: Any = 1.0) -> Gaussian:
    """A Gaussian law on positions shaped like `mean`.

    `covariance` is one variance, a vector of them, or a matrix, over the flattened position.

    >>> round(float(gaussian(0.0, 4.0).logdensity(0.0)), 4)
    -1.6121
    """
    mean = as_position(mean, "mean")
    layout, traced = Layout.of(mean), checks.is_traced(covariance)
    xp: Any = jnp if traced else np
    covariance = as_float(covariance) if traced else np.asarray(covariance, np.float64)
    if covariance.shape not in ((), (layout.size,), (layout.size,) * 2):
        raise ValueError(
            f"covariance must be a scalar or have shape ({layout.size},) or ({layout.size}, {layout.size}), "
            f"to match the mean, not {covariance.shape}"
        )
    if not traced:
        dense = covariance.ndim == 2
        symmetric = np.isfinite(covariance).all() and np.allclose(covariance, covariance.T, rtol=1e-4)
        if not (symmetric and np.all((np.linalg.eigvalsh(covariance) if dense else covariance) > 0)):
            raise ValueError("covariance must be finite, symmetric and positive definite")
    if covariance.ndim == 2:
        scale = xp.linalg.cholesky(covariance)
        inverse, diagonal = xp.linalg.inv(scale), xp.diag(scale)
    else:
        scale = diagonal = xp.broadcast_to(xp.sqrt(covariance), (layout.size,))
        inverse = 1 / scale
    return Gaussian(layout, layout.flatten(mean), *map(as_float, (scale, inverse, xp.log(diagonal).sum())))


def student_t(mean: PyTree, shape: Any = 1.0, *, degrees_of_freedom: float) -> StudentT:
    """A multivariate Student-t law. `shape` takes the forms of `gaussian`'s covariance."""
    return StudentT(gaussian(mean, shape), as_float(checks.positive("degrees_of_freedom", degrees_of_freedom)))


def mixture(components: Sequence[Distribution], weights: Any = None) -> Mixture:
    """A mixture of laws on positions of one shape. The weights are normalised, and equal by default."""
    components = tuple(components)
    if len({Layout.of(example(law, "each component")) for law in components}) != 1:
        raise ValueError("components must hold at least one law, and all on positions of the same shape")
    weights = as_float(np.ones(len(components)) if weights is None else weights)
    if weights.shape != (len(components),):
        raise ValueError(f"weights must have one entry for each of the {len(components)} components")
    if not checks.is_traced(weights) and not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError("weights must be finite, not negative, and not all zero")
    return Mixture(components, weights / weights.sum())


def custom(sample: Callable[[Array], PyTree], logdensity: Callable[[PyTree], Any]) -> Custom:
    """Your own law, from `sample(key)` and its `logdensity(position)`, which must be normalised."""
    draw = trace_function(checks.function("sample", sample), jax.random.key(0))
    density = trace_function(checks.function("logdensity", logdensity), draw.output)
    if getattr(density.output, "shape", None) != ():
        raise ValueError("the law's logdensity must return a scalar: sum its terms")
    return Custom(draw, density)
