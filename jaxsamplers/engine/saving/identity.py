"""What makes two calls the same run, so that one may carry on from the other's checkpoint."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamplers.base.tracing import TracedFunction
from jaxsamplers.base.trees import PyTree, float_dtype
from jaxsamplers.results import archive
from jaxsamplers.results.archive import Archive

#: The precision of a call that began in float32, and started again in float64.
WIDENED = "float64, for float32"
_BLOCK = 64  # numbers that share a sum in a sketch
_ROUNDING = 4.0  # units in the last place


class Program(NamedTuple):
    """A user's function.

    The digest of its trace sees every change, but only holds within one release of JAX and of this package.
    Across releases the function is known by `probe()`, the numbers that it gives at fixed inputs. An `opaque` one has
    a callback or a custom derivative, whose data are not in the trace, and so must always give the same numbers too.
    """

    digest: str
    probe: Callable[[], np.ndarray]
    tolerance: float  # in units of rounding
    form: str
    reals: tuple[np.ndarray, ...]
    opaque: bool = False

    @classmethod
    def of(
        cls, function: TracedFunction | None, probe: Callable[[], np.ndarray], tolerance: float = 200.0
    ) -> "Program":
        if function is None:
            return cls("none", probe, tolerance, "none", ())
        return cls(function.digest, probe, tolerance, function.form, function.reals, function.hidden is not None)


@dataclasses.dataclass(frozen=True)
class Identity:
    """A run's inputs, each under the name that a refusal calls it by. The first to differ is the one named."""

    settings: Mapping[str, str]  # short enough to quote
    values: Mapping[str, PyTree]  # compared but for rounding
    programs: Mapping[str, Program]

    def entries(self) -> dict[str, dict[str, str]]:
        return {
            "settings": {"precision": float_dtype().name, **self.settings},
            "values": {name: fingerprint(value) for name, value in self.values.items()},
            "programs": {name: program.digest for name, program in self.programs.items()},
        }

    def archive(self) -> Archive:
        """The start of a checkpoint of this run."""
        parts = {name: _apart(value) for name, value in self.values.items()}
        parts |= {name: (program.form, program.reals) for name, program in self.programs.items()}
        forms = {name: form for name, (form, _) in parts.items()}
        arrays = {f"sketches/{name}": _sketch(reals) for name, (_, reals) in parts.items()}
        arrays |= {f"probes/{name}": program.probe() for name, program in self.programs.items()}
        return Archive(Archive.new("checkpoint").header | {"identity": self.entries() | {"forms": forms}}, arrays)


def _apart(tree: PyTree) -> tuple[str, tuple[np.ndarray, ...]]:
    """A hash of all but the values of the real numbers, and those."""
    leaves = jax.tree.leaves(tree)
    real = [jax.dtypes.issubdtype(jax.numpy.result_type(leaf), np.floating) for leaf in leaves]
    rest = [np.array(np.shape(leaf), int) if flag else leaf for leaf, flag in zip(leaves, real, strict=True)]
    return fingerprint(rest), tuple(np.asarray(leaf) for leaf, flag in zip(leaves, real, strict=True) if flag)


def _sketch(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    """A row of sums of short blocks under fixed, irregular weights, and a row of how far rounding can move each."""
    weights, parts = np.cos(np.arange(_BLOCK) ** 2.0), [np.zeros((2, 0))]
    weights += np.sign(weights)
    for array in arrays:
        epsilon = float(jax.numpy.finfo(jax.dtypes.canonicalize_dtype(array.dtype)).eps)
        values = np.nan_to_num(array.astype(np.float64).ravel(), nan=1.25, posinf=2.5, neginf=-3.75)
        blocks = np.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
        parts.append(np.array([blocks @ weights, _ROUNDING * epsilon * abs(blocks) @ abs(weights)]))
    return np.hstack(parts)


def _rounded(name: str, ours: Archive, theirs: Archive) -> bool:
    """Whether an input differs by rounding alone, as when data are computed again on another machine."""
    if theirs.header["identity"].get("forms", {}).get(name) != ours.header["identity"]["forms"][name]:
        return False
    mine, other = (part.arrays[f"sketches/{name}"] for part in (ours, theirs))
    return mine.shape == other.shape and bool(np.all(abs(mine[0] - other[0]) <= mine[1]))


def compare(identity: Identity, ours: Archive, theirs: Archive) -> tuple[str | None, tuple[str, ...]]:
    """How the run behind `theirs` differs from this one, in words that follow "a run with", or else notes."""
    mine, other, software = ours.header["identity"], theirs.header["identity"], theirs.header["software"]
    for name, value in mine["settings"].items():
        found = other["settings"].get(name)
        if found != value and {found, value} != {WIDENED, "float64"}:
            return f"another {name} ({found}, not {value})", ()
    notes = []

    def probes_agree(name: str) -> bool:
        return _close(ours.arrays[f"probes/{name}"], theirs.arrays[f"probes/{name}"], identity.programs[name].tolerance)

    for name, value in (mine["values"] | mine["programs"]).items():
        if (other["values"] | other["programs"]).get(name) == value:
            continue
        if _rounded(name, ours, theirs):
            notes.append(f"The checkpoint's {name} differed from this call's by rounding, and the run went on.")
        elif name in mine["values"]:
            return f"{'other' if name.endswith(('data', 's')) else 'another'} {name}", ()
        elif software == archive.software() or name not in other["programs"]:
            return f"another {name}", ()
        elif probes_agree(name):
            notes.append(
                f"The checkpoint is from {software}, so the model was matched to it by its values at fixed points."
            )
        else:
            return f"another {name}, or one that {software} computed differently", ()
    for name, program in identity.programs.items():
        if program.opaque and name in other["programs"] and not probes_agree(name):
            return f"another {name}, whose callback or custom derivative gave other values", ()
    return None, tuple(dict.fromkeys(notes))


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
    second = second[: len(first)]  # a model that may fail is not probed at the far points, which come last
    if first.shape != second.shape:
        return False
    rounding = tolerance * float(np.finfo(float_dtype()).eps)
    sizes = abs(first[np.isfinite(first)])
    typical = float(np.median(sizes)) if sizes.size else 0.0
    return bool(np.allclose(first, second, rtol=rounding, atol=rounding * (1 + typical), equal_nan=True))
