"""What makes two calls the same run, so that one may carry on from the other's checkpoint."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.base.trees import PyTree, float_dtype
from jaxsamplers.results import archive
from jaxsamplers.results.archive import Archive


class Program(NamedTuple):
    """A user's function.

    The digest of its trace sees every change, but only holds within one release of JAX and of this package.
    Across releases the function is known by `probe()`, the numbers that it gives at fixed inputs.
    """

    digest: str
    probe: Callable[[], np.ndarray]
    tolerance: float = 200.0  # in units of rounding


@dataclasses.dataclass(frozen=True)
class Identity:
    """A run's inputs, each under the name that a refusal calls it by. The first to differ is the one named."""

    settings: Mapping[str, str]  # short enough to quote
    values: Mapping[str, PyTree]  # compared bit for bit
    programs: Mapping[str, Program]

    def entries(self) -> dict[str, dict[str, str]]:
        return {
            "settings": {"precision": float_dtype().name, **self.settings},
            "values": {name: fingerprint(value) for name, value in self.values.items()},
            "programs": {name: program.digest for name, program in self.programs.items()},
        }

    def archive(self) -> Archive:
        """The start of a checkpoint of this run."""
        header = Archive.new("checkpoint").header | {"identity": self.entries()}
        return Archive(header, {f"probes/{name}": program.probe() for name, program in self.programs.items()})


def difference(identity: Identity, ours: Archive, theirs: Archive) -> str | None:
    """How the run behind `theirs` differs from this one, in words that follow "a run with"."""
    mine, other = ours.header["identity"], theirs.header["identity"]
    for name, value in mine["settings"].items():
        if (found := other["settings"].get(name)) != value:
            return f"another {name} ({found}, not {value})"
    for name, value in mine["values"].items():
        if other["values"].get(name) != value:
            return f"{'other' if name.endswith(('data', 's')) else 'another'} {name}"
    for name, program in identity.programs.items():
        if other["programs"].get(name) == program.digest:
            continue
        if theirs.header["software"] == archive.software() or name not in other["programs"]:
            return f"another {name}"
        if not _close(ours.arrays[f"probes/{name}"], theirs.arrays[f"probes/{name}"], program.tolerance):
            return f"another {name}, or one that {theirs.header['software']} computed differently"
    return None


def fingerprint(tree: PyTree) -> str:
    """A hash of a pytree's arrays, with their shapes and types as JAX would hold them."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        if array.dtype.kind in "iufc":
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        digest.update(f"{array.dtype.name}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _close(first: Any, second: Any, tolerance: float) -> bool:
    if first.shape != second.shape:
        return False
    rounding = tolerance * float(np.finfo(float_dtype()).eps)
    sizes = abs(first[np.isfinite(first)])
    typical = float(np.median(sizes)) if sizes.size else 0.0
    return bool(np.allclose(first, second, rtol=rounding, atol=rounding * (1 + typical), equal_nan=True))
