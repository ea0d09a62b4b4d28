"""Whether the working precision can resolve the target."""

import numpy as np

from jaxsamplers.auto.fit.sample import Sample
from jaxsamplers.base.errors import SamplingError
from jaxsamplers.base.trees import as_float, float_dtype
from jaxsamplers.targets import gaps
from jaxsamplers.targets.segments import Evaluate

_DOUBTFUL, _HOPELESS = 0.02, 0.3  # rounding errors, in units of log-density or of a standard deviation
X64 = 'Turn on x64: jax.config.update("jax_enable_x64", True) before anything else, or --x64 on the command line.'


def _advice(otherwise: str) -> str:
    return X64 if float_dtype() == np.float32 else otherwise


def warnings(probe: Evaluate, raw: Evaluate, draws: Sample, rng: np.random.Generator) -> tuple[str, ...]:
    """Measure the rounding of the log-density and of the position, at some draws."""
    starts = rng.permutation(draws.points)
    # The widths along the axes. A gradient that is nearly constant says nothing of them.
    widths = 1 / np.maximum(1.5 * np.median(abs(draws.gradients), axis=0), 1e-30)
    widths = np.where(draws.gradients.std(axis=0) * widths > 1e-3, widths, np.fmin(widths, starts.std(axis=0) + 1e-30))
    noise = float(np.spacing(as_float(np.median(abs(probe(starts[:32])[0]))))) / 2
    if float_dtype() == np.float32:
        # Cancellation inside the log-density leaves an error that its size does not show. A kink spoils a long step
        # too, but only rounding or a wrong gradient swamps a very short one.
        error, change = _step_errors(probe, starts[:32], 0.005 * widths, rng)
        if error > change / 2 > 0 and not gaps.find_gaps(raw, starts).drift:
            noise = max(noise, _step_errors(probe, starts[:32], widths, rng)[0])
    return _judge(noise, np.max(np.spacing(as_float(np.median(abs(starts), axis=0))) / widths))


def _step_errors(
    probe: Evaluate, starts: np.ndarray, widths: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """Over steps of about one of these widths: the median error of Simpson's rule on the gradient, and change."""
    ends = starts + rng.standard_normal(starts.shape) * widths / np.sqrt(len(widths))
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
