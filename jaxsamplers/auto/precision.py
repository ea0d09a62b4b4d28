"""Whether the working precision can resolve the target."""

import numpy as np

from jaxsamplers.auto.gaussians import Component
from jaxsamplers.auto.probe import Probe
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.targets import gaps

_DOUBTFUL, _HOPELESS = 0.02, 0.3  # rounding errors, in units of log-density or of a standard deviation
_X64 = 'Turn on x64: jax.config.update("jax_enable_x64", True) before anything else, or --x64 on the command line.'


def _advice(otherwise: str) -> str:
    return _X64 if float_dtype() == np.float32 else otherwise


def check_shape(component: Component, names: list[str]) -> None:
    """Refuse a ridge so much longer than wide that only rounding can have ended it."""
    unit_rows = component.scale / np.linalg.norm(component.scale, axis=1, keepdims=True)
    axes, lengths, _ = np.linalg.svd(unit_rows)
    if lengths[0] > lengths[-1] * (1e5 if float_dtype() == np.float32 else 1e7):
        along = ", ".join(names[index] for index in np.argsort(-abs(axes[:, 0]))[:2])
        raise SamplingError(
            f"The target looks improper: it is flat along a combination of coordinates ({along}), or that ridge "
            f"is too thin for {float_dtype()}. Give them proper priors, or remove the redundant one. "
            + ("If it is proper: " + _X64 if float_dtype() == np.float32 else "")
        )


def warnings(probe: Probe, component: Component, rng: np.random.Generator) -> tuple[str, ...]:
    """Measure the rounding of the log-density and of the position near a mode."""
    noise = float(np.spacing(as_float(abs(component.log_mass)))) / 2
    if float_dtype() == np.float32:
        noise = max(noise, _float32_noise(probe, component, rng))
    narrowest = 1 / np.linalg.norm(np.linalg.inv(component.scale), axis=0)
    return _judge(noise, np.max(np.spacing(as_float(abs(component.mean))) / narrowest))


def _float32_noise(probe: Probe, component: Component, rng: np.random.Generator) -> float:
    """The error that cancellation inside the log-density leaves, which its size does not show."""
    # A kink spoils a long step too, but only rounding or a wrong gradient swamps a very short one.
    error, change = _step_errors(probe, component, 0.005, rng)
    if not error > change / 2 > 0:
        return 0.0
    points = component.mean + rng.standard_normal((gaps.POINTS, len(component.mean))) @ component.scale.T
    return 0.0 if gaps.find_gaps(probe.raw, points).drift else _step_errors(probe, component, 1.0, rng)[0]


def _step_errors(probe: Probe, component: Component, length: float, rng: np.random.Generator) -> tuple[float, float]:
    """Over steps of this many standard deviations: the median error of Simpson's rule on the gradient, and change."""
    normals = rng.standard_normal((2, 32, len(component.mean)))
    starts = component.mean + normals[0] @ component.scale.T
    ends = starts + normals[1] @ component.scale.T * (length / np.sqrt(len(component.mean)))
    points = as_float(np.concatenate([starts, (starts + ends) / 2, ends])).astype(np.float64)
    values, gradients = probe(points)
    first, middle, last = np.split(gradients, 3)
    expected = np.sum((points[64:] - points[:32]) * (first + 4 * middle + last), axis=1) / 6
    errors = values[64:] - values[:32] - expected
    inside = np.isfinite(values).reshape(3, -1).all(axis=0)
    return (float(np.median(abs(errors[inside]))), float(np.median(abs(expected[inside])))) if inside.any() else (0, 0)


def _judge(noise: float, grid: float) -> tuple[str, ...]:
    if max(noise, grid) < _DOUBTFUL:
        return ()
    if noise >= grid:
        message = (
            f"{float_dtype()} cannot resolve the log-density: its rounding error is about {noise:.2g}. "
            + _advice("Remove large constants from it.")
        )
    else:
        message = (
            f"{float_dtype()} cannot resolve the position: neighbouring values are {grid:.2g} standard "
            "deviations apart. " + _advice("Centre the parameters.")
        )
    if max(noise, grid) > _HOPELESS:
        raise SamplingError(message)
    return (message,)
