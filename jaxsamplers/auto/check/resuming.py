"""What identifies a call of `estimate` to its checkpoint: the user's inputs, and nothing that tuning chose."""

from typing import Any

import jax
import numpy as np

from jaxsamplers.auto.explore.ensemble import Ensemble
from jaxsamplers.base.names import flat
from jaxsamplers.base.trees import as_float
from jaxsamplers.engine.saving.identity import WIDENED, Identity, Program

_PROBES = 32

_apply = jax.jit(lambda fn, position: fn(position), static_argnums=0)


def identify(
    key: jax.Array, method: str, ensemble: Ensemble, starts: np.ndarray, widened: bool, climbs: int | None
) -> Identity:
    """A call is `widened` if it began in float32, and has started again in float64."""
    target, fn = ensemble.target, ensemble.fn
    # NumPy has frozen the stream of RandomState, so every release probes the same points.
    normals = np.random.RandomState(0).standard_normal((_PROBES, starts.shape[1]))
    distances = np.geomspace(0.01, 10, _PROBES)
    points = starts[0] + normals * distances[:, None]
    reachable = ~(target.function.fragile & (distances > 1))

    def value(point: np.ndarray) -> np.ndarray:
        position = target.layout.unflatten(as_float(point))
        return np.nan_to_num(flat(position if fn is None else _apply(fn, position))[:256], posinf=0.0, neginf=0.0)

    return Identity(
        settings={"method": method}
        | ({"precision": WIDENED} if widened else {})
        | ({"num_starts": str(climbs)} if climbs else {}),
        values={"key": key, "data": target.args, "start": starts},
        programs={
            "model": Program.of(target.function, lambda: ensemble.raw(points[reachable])[0]),
            "fn": Program.of(fn, lambda: np.array([value(point) for point in points[reachable]])),
        },
    )


def given(ensemble: Ensemble) -> dict[str, Any]:
    """The parts of a tuned sampler that come from the call, and so are not saved."""
    target = ensemble.target
    data = {f"data/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(target.args))}
    parts = {"logdensity": target.function, "positions": target.layout.treedef, "fn": ensemble.fn}
    return parts | {"data": target.args, **data}
