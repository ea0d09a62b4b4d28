"""What identifies a call of `estimate` to its checkpoint: the user's inputs, and nothing that tuning chose."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamplers.auto.probe import Probe
from jaxsamplers.base.tracing import Pinned
from jaxsamplers.engine.identity import Identity, Program
from jaxsamplers.targets.target import Target

_PROBES = 32


def identify(
    key: jax.Array,
    method: str,
    probe: Probe,
    starts: np.ndarray,
    fn: Pinned | None,
    value: Callable[[np.ndarray], np.ndarray],
) -> Identity:
    """`value` is the flattened `fn` at a flat point."""
    # NumPy has frozen the stream of RandomState, so every release probes the same points.
    normals = np.random.RandomState(0).standard_normal((_PROBES, starts.shape[1]))
    points = starts[0] + normals * np.geomspace(0.01, 10, _PROBES)[:, None]
    return Identity(
        settings={"method": method},
        values={"key": key, "data": probe.target.args, "start": starts},
        programs={
            "model": Program(probe.target.function.digest, lambda: probe.raw(points)[0]),
            "fn": Program(getattr(fn, "digest", "none"), lambda: np.array([value(point)[:256] for point in points])),
        },
    )


def given(target: Target, fn: Pinned | None) -> dict[str, Any]:
    """The parts of a tuned sampler that come from the call, and so are not saved."""
    data = {f"data/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(target.args))}
    return {"logdensity": target.function, "positions": target.layout.treedef, "fn": fn, "data": target.args, **data}
