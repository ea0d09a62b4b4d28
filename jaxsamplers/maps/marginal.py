"""A marginal transform, which gives each coordinate its own skew and tails.

It is fitted by Gauss-Newton steps. Moving the point that z maps to by u(z) times the map's slope changes z + g, at a
fixed image, by u'' + g u' - u.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamplers.maps.jacobians import log_product
from jaxsamplers.maps.sample import Sample

_NEWTON_STEPS = 9
_SETTLED, _ROUGHLY = 1e-7, 1e-2  # a last step, whose square is about the error: for a density, and within a fit
_PASSES = 8
_ALWAYS = 16
_CACHED = 2**13  # numbers in a block of coordinates, so that a step's arrays stay in a core's cache
_SIGNIFICANT = 16.0  # a squared skew or kurtosis, over the variance that independent draws would give it
_FLOORS = np.array([-np.inf, 0.15, 0.15, 0.0, 0.0, 0.0, 0.0])
_DAMPING = 1e-4
_NUDGE = 1e-4
_POWERS = np.array([0, 1, -1, 2, -2, 5, -5])[:, None, None]


class Marginal(NamedTuple):
    """y = a + b e - c / e + f e² - g / e² + h e⁵ - k / e⁵, where e = exp(asinh(z / 2)), so that z = e - 1 / e.

    With b and c positive and the rest not negative it rises everywhere. The three powers give each tail of y the shape
    of a Gaussian's, of an exponential's, or nearly that of a Student t's.
    """

    coefficients: Any  # a to k, on a leading axis

    @classmethod
    def identity(cls, dimension: int) -> "Marginal":
        return cls(np.outer([0.0, 1, 1, 0, 0, 0, 0], np.ones(dimension)))

    @staticmethod
    def terms(point: np.ndarray) -> np.ndarray:
        """What the coefficients multiply."""
        up = np.exp(np.arcsinh(point / 2))
        square = up * up
        fifth = square * square * up
        return np.array([np.ones_like(up), up, -1 / up, square, -1 / square, fifth, -1 / fifth])

    def curve(self, point: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """y, its slope, and the slope of the log of that."""
        a, b, c, f, g, h, k = (self.coefficients[row] for row in range(7))
        root = xp.sqrt(4 + point * point)
        up, down = (root + point) / 2, (root - point) / 2
        high, low = up * up, down * down
        ups, downs = (b * up, f * high, h * high * high * up), (c * down, g * low, k * low * low * down)
        first, second, fifth = (rise - fall for rise, fall in zip(ups, downs, strict=True))
        slope = (ups[0] + downs[0] + 2 * (ups[1] + downs[1]) + 5 * (ups[2] + downs[2])) / root
        return a + first + second + fifth, slope, ((first + 4 * second + 25 * fifth) / slope - point) / (root * root)

    def forward(self, point: Array) -> tuple[Array, Array]:
        return _forward(self, point)

    def source(self, image: Any, xp: Any = np, near: Any = None) -> Any:
        """The z of a y, by Newton steps in whichever of e and 1 / e is over 1.

        They start from its leading term, or from a z that is `near`.
        """
        a, b, c, f, g, h, k = (self.coefficients[row] for row in range(7))
        upper = image > a + b - c + f - g + h - k
        b, c, f, g, h, k = (xp.where(upper, *pair) for pair in ((b, c), (c, b), (f, g), (g, f), (h, k), (k, h)))
        wanted = xp.where(upper, image - a, a - image)
        if near is None:
            most = wanted + c + g + k
            up = xp.minimum(xp.minimum(most / b, xp.sqrt(most / (f + 1e-20))), (most / (h + 1e-20)) ** 0.2)
        else:
            up = (xp.sqrt(4 + near * near) + abs(near)) / 2

        def improved(_: Any, up: Any) -> Any:
            down = 1 / up
            high, low = up * up, down * down
            ups, downs = (b * up, f * high, h * high * high * up), (c * down, g * low, k * low * low * down)
            slope = ups[0] + downs[0] + 2 * (ups[1] + downs[1]) + 5 * (ups[2] + downs[2])
            return xp.maximum(up * (1 - (sum(ups) - sum(downs) - wanted) / slope), 1)

        if xp is np:
            for step in range(_NEWTON_STEPS):
                last, up = up, improved(step, up)
                if not (abs(up - last) > (_SETTLED if near is None else _ROUGHLY) * up).any():
                    break
        else:
            up = jax.lax.fori_loop(0, _NEWTON_STEPS, improved, up)
        return xp.where(upper, up - 1 / up, 1 / up - up)

    def inverse(self, image: Any, xp: Any = jnp) -> tuple[Any, Any]:
        if xp is not np:
            return _inverse(self, image)
        point = self.source(image)
        return point, np.log(self.curve(point)[1]).sum(axis=-1)

    def pull(self, points: np.ndarray, gradients: np.ndarray, near: Any = None) -> tuple[np.ndarray, np.ndarray]:
        used = np.any(self.coefficients != Marginal.identity(1).coefficients, axis=0)
        part = Marginal(self.coefficients[:, used])
        sources = part.source(points[:, used], np, None if near is None else near[:, used])
        _, slopes, bending = part.curve(sources)
        points, gradients = points.copy(), gradients.copy()
        points[:, used], gradients[:, used] = sources, gradients[:, used] * slopes + bending
        return points, gradients

    @classmethod
    def fit(cls, sample: Sample) -> "Marginal":
        marginal, crooked = cls.identity(sample.points.shape[1]), _crooked(sample)
        for block in np.array_split(crooked, min(len(crooked), 1 + len(crooked) * len(sample.points) // _CACHED)):
            marginal.coefficients[:, block] = _fitted(Sample(*(rows[:, block] for rows in sample)))
        return marginal


@jax.custom_jvp
def _forward(marginal: Marginal, point: Array) -> tuple[Array, Array]:
    value, slope, _ = marginal.curve(point, jnp)
    return value, log_product(slope)


@_forward.defjvp
def _forward_jvp(primals: tuple[Marginal, Array], tangents: tuple[Marginal, Array]) -> tuple[Any, Any]:
    """The closed forms take half the work of autodiff. The coefficients are constants."""
    value, slope, bending = primals[0].curve(primals[1], jnp)
    return (value, log_product(slope)), (slope * tangents[1], jnp.sum(bending * tangents[1]))


@jax.custom_jvp
def _inverse(marginal: Marginal, image: Array) -> tuple[Array, Array]:
    point = marginal.source(image, jnp)
    return point, log_product(marginal.curve(point, jnp)[1])


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Marginal, Array], tangents: tuple[Marginal, Array]) -> tuple[Any, Any]:
    point = primals[0].source(primals[1], jnp)
    _, slope, bending = primals[0].curve(point, jnp)
    return (point, log_product(slope)), (tangents[1] / slope, jnp.sum(bending / slope * tangents[1]))


def _crooked(sample: Sample) -> np.ndarray:
    """Where z + g clearly goes with the second or third Hermite polynomial, and the few places where it does most."""
    z = np.clip(sample.points, -3, 3)
    misses, squares = sample.points + sample.gradients, z * z
    terms = (misses * (squares - 1), misses * z * (squares - 3))
    sizes, noises = np.array([(part.sum(axis=0) ** 2, np.einsum("ij,ij->j", part, part)) for part in terms]).swapaxes(
        0, 1
    )
    return np.union1d(
        np.argsort(-sizes.sum(axis=0))[:_ALWAYS], np.flatnonzero(np.any(sizes > _SIGNIFICANT * noises, axis=0))
    )


def _step(marginal: Marginal, sample: Sample) -> np.ndarray:
    """Least squares within the floors. A term that would go under its floor is held there until it pulls away."""
    # The powers of e are eigenfunctions of d / ds, for s = log e, so u and its derivatives have closed forms.
    z, eye = sample.points, np.eye(len(_FLOORS))
    (_, slope, bending), root = marginal.curve(z), np.sqrt(4 + z * z)
    turning = (marginal.curve(z + _NUDGE)[2] - bending) / _NUDGE
    linear = (sample.gradients - 2 * bending - z / root**2) / root
    constant = bending * (bending - sample.gradients) - turning - 1
    changes = Marginal.terms(z) * (_POWERS**2 * (1 / (slope * root**2)) + _POWERS * (linear / slope) + constant / slope)
    changes = np.ascontiguousarray(changes.transpose(2, 0, 1))
    gram = changes @ changes.transpose(0, 2, 1) + _DAMPING * len(z) * eye
    wanted, room = -changes @ (z + sample.gradients).T[..., None], (_FLOORS - marginal.coefficients.T)[..., None]
    free = room < 0
    for _ in range(2 * len(eye)):
        steps = np.linalg.solve(np.where(free, gram, eye), np.where(free, wanted, room))
        sinking = free & (steps < room)
        pulls = np.where(free, 0, (wanted - gram @ steps) / np.sqrt(np.einsum("cii->ci", gram))[..., None])
        rising = (pulls > 0) & (pulls == pulls.max(axis=1, keepdims=True)) & ~sinking.any(axis=1, keepdims=True)
        if not (sinking | rising).any():
            break
        free = free & ~sinking | rising
    return np.maximum(steps, room)[..., 0].T


def _fitted(sample: Sample) -> np.ndarray:
    marginal, active, behind = Marginal.identity(size := sample.points.shape[1]), np.arange(size), sample
    loss, stride = np.mean(np.add(*behind) ** 2, axis=0), np.ones(size)
    for _ in range(_PASSES):
        if not len(active):
            break
        old = marginal.coefficients[:, active]
        new = np.maximum(old + stride * np.nan_to_num(_step(Marginal(old), behind)), _FLOORS[:, None])
        tried = Sample(*Marginal(new).pull(sample.points[:, active], sample.gradients[:, active], behind.points))
        left = np.mean(np.add(*tried) ** 2, axis=0)
        better, going = left < loss, ~(abs(left - loss) < 0.02 * loss + 1e-5)
        marginal.coefficients[:, active] = np.where(better, new, old)
        behind = Sample(*(np.where(better, *both)[:, going] for both in zip(tried, behind, strict=True)))
        active, loss, stride = active[going], np.fmin(left, loss)[going], np.where(better, 1, stride / 3)[going]
    return np.asarray(marginal.coefficients)
