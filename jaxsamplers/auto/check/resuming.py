"""What identifies a call of `estimate` to its checkpoint: the user's inputs, and nothing that tuning chose."""

from typing import Any

import jax
import numpy as np

from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.base.names import flat
from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import as_float
from jaxsamplers.engine.saving.identity import WIDENED, Identity, Program
from jaxsamplers.targets.target import Target, logdensities_at

_PROBES = 32

_apply = jax.jit(lambda fn, position: fn(position), static_argnums=0)


def programs(target: Target, fn: TracedFunction | None, start: np.ndarray, evaluate: Any = None) -> dict[str, Program]:
    """`evaluate` gives the log-density at rows, if that has been compiled already."""
    # NumPy has frozen the stream of RandomState, so every release probes the same points.
    normals = np.random.RandomState(0).standard_normal((_PROBES, len(start)))
    distances = np.geomspace(0.01, 10, _PROBES)
    points = (start + normals * distances[:, None])[~(target.function.may_fail & (distances > 1))]

    def value(point: np.ndarray) -> np.ndarray:
        position = target.layout.unflatten(as_float(point))
        return np.nan_to_num(flat(position if fn is None else _apply(fn, position))[:256], posinf=0.0, neginf=0.0)

    return {
        "model": Program.of(target.function, lambda: evaluate(points) if evaluate else logdensities_at(target, points)),
        "fn": Program.of(fn, lambda: np.array([value(point) for point in points])),
    }


def identify(
    key: jax.Array, method: str, ensemble: Ensemble, starts: np.ndarray, widened: bool, climbs: int | None
) -> Identity:
    """A call is `widened` if it began in float32, and has started again in float64."""
    return Identity(
        settings={"method": method}
        | ({"precision": WIDENED} if widened else {})
        | ({"num_starts": str(climbs)} if climbs else {}),
        values={"key": key, "data": ensemble.target.args, "start": starts},
        programs=programs(ensemble.target, ensemble.fn, starts[0], lambda points: ensemble.raw(points)[0]),
    )


def given(ensemble: Ensemble) -> dict[str, Any]:
    """The parts of a tuned sampler that come from the call, and so are not saved."""
    target = ensemble.target
    data = {f"data/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(target.args))}
    parts = {"logdensity": target.function, "positions": target.layout.treedef, "fn": ensemble.fn}
    return parts | {"data": target.args, **data}
