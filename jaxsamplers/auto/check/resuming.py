"""What identifies a call of `estimate` to its checkpoint: the user's inputs, and nothing that tuning chose."""

from typing import Any

import jax
import numpy as np

from jaxsamplers.base.names import flat
from jaxsamplers.base.tracing import Pinned
from jaxsamplers.base.trees import as_float
from jaxsamplers.engine.identity import Identity, Program
from jaxsamplers.targets.segments import Evaluate
from jaxsamplers.targets.target import Target

_PROBES = 32

_apply = jax.jit(lambda fn, position: fn(position), static_argnums=0)


def identify(
    key: jax.Array, method: str, target: Target, evaluate: Evaluate, starts: np.ndarray, fn: Pinned | None
) -> Identity:
    # NumPy has frozen the stream of RandomState, so every release probes the same points.
    normals = np.random.RandomState(0).standard_normal((_PROBES, starts.shape[1]))
    points = starts[0] + normals * np.geomspace(0.01, 10, _PROBES)[:, None]

    def value(point: np.ndarray) -> np.ndarray:
        position = target.layout.unflatten(as_float(point))
        return np.nan_to_num(flat(position if fn is None else _apply(fn, position))[:256], posinf=0.0, neginf=0.0)

    return Identity(
        settings={"method": method},
        values={"key": key, "data": target.args, "start": starts},
        programs={
            "model": Program(target.function.digest, lambda: evaluate(points)[0]),
            "fn": Program(getattr(fn, "digest", "none"), lambda: np.array([value(point) for point in points])),
        },
    )


def given(target: Target, fn: Pinned | None) -> dict[str, Any]:
    """The parts of a tuned sampler that come from the call, and so are not saved."""
    data = {f"data/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(target.args))}
    return {"logdensity": target.function, "positions": target.layout.treedef, "fn": fn, "data": target.args, **data}
