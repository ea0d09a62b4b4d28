"""The container of results and checkpoints: an .npz with a JSON header, written atomically and read without pickle."""

import contextlib
import glob
import io
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import jax
import numpy as np

import jaxsamplers

PathLike: TypeAlias = str | os.PathLike[str]

#: Raise a number only when an older release would misread the file, and go on reading every older one.
FORMATS = {"result": 3, "checkpoint": 3}
#: We write no compressed member, so only a file that something else has packed can meet the first limit.
MAX_BYTES, MAX_DEPTH = 2**28, 200


class _LimitError(Exception):
    """A file is larger or deeper than its reader allows."""


class UnwritableError(OSError, ValueError):
    """A path cannot be written: both a bad argument and a refusal by the system."""


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @classmethod
    def new(cls, kind: str) -> "Archive":
        return cls({"kind": kind, "format": FORMATS[kind], "software": software()}, {})

    def dump(self, file: BinaryIO) -> None:
        members: dict[str, Any] = {"header": np.bytes_(json.dumps(self.header, allow_nan=False)), **self.arrays}
        np.savez(file, **members)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        self.dump(buffer)
        return buffer.getvalue()


def software() -> str:
    return f"jaxsamplers {jaxsamplers.__version__} with jax {jax.__version__}"


def as_path(name: str, value: Any) -> Path:
    """Check an argument that names a file."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, not {value!r}")
    if not os.fspath(value):
        raise ValueError(f"{name} must be the path of a file, not an empty string")
    return Path(value).expanduser()


@contextlib.contextmanager
def reading(name: object, kind: str) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file means that it is damaged."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have their own
        raise ValueError(
            f"{name} is damaged, or is not a jaxsamplers {kind} ({type(error).__name__}: {error}). "
            "Restore it from a copy, or give another path."
        ) from error


def _named(header: Any, max_depth: int) -> list[str]:
    """The members that a header points to."""
    identity = header.get("identity", {})
    names = [f"probes/{name}" for name in identity.get("programs", ())]
    names += [f"sketches/{name}" for name in identity.get("forms", ())]
    level = [header]
    for _ in range(max_depth + 1):
        names += [item["array"] for item in level if isinstance(item, dict) and isinstance(item.get("array"), str)]
        parts = (item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list))
        if not (level := [child for part in parts for child in part]):
            return list(dict.fromkeys(names))
    raise _LimitError(f"is nested more than {max_depth} deep. If you trust it, pass load a larger max_depth.")


def parse(content: bytes, name: object, kind: str, max_bytes: float = MAX_BYTES, max_depth: int = MAX_DEPTH) -> Archive:
    """Read the members that the header names. `name` is for messages. `load` explains the limits."""
    room = len(content) + max_bytes
    try:
        with reading(name, kind), zipfile.ZipFile(io.BytesIO(content)) as members:

            def read(*wanted: str) -> list[np.ndarray]:
                nonlocal room
                if (room := room - sum(members.getinfo(f"{member}.npy").file_size for member in wanted)) < 0:
                    raise _LimitError(
                        f"is damaged, or would grow by more than {max_bytes:,.0f} bytes when unpacked. If you trust "
                        "it, pass load a larger max_bytes."
                    )
                return [_array(members, f"{member}.npy") for member in wanted]

            header = json.loads(read("header")[0].item())
            found, number, writer = header["kind"], int(header["format"]), header["software"]
            readable = found == kind and number <= FORMATS[kind]
            names = _named(header, max_depth) if readable else []
            arrays = dict(zip(names, read(*names), strict=True))
    except ValueError as error:
        if isinstance(error.__cause__, _LimitError):
            raise ValueError(f"{name} {error.__cause__}") from None
        raise
    if found != kind:
        use = "Pass it as checkpoint= to the call that wrote it" if kind == "result" else "Give another path"
        raise ValueError(f"{name} is a {found}, not a {kind}. {use}.")
    if not readable:
        raise ValueError(
            f"{name} has a newer format ({number}, from {writer}) than this release reads ({FORMATS[kind]}). "
            "Upgrade jaxsamplers."
        )
    return Archive(header, arrays)


def _array(members: zipfile.ZipFile, member: str) -> np.ndarray:
    """No more is unpacked than the member's stated size, and reading to that checks its CRC."""
    with members.open(member) as file:
        buffer = io.BytesIO(data := file.read(members.getinfo(member).file_size))
    older = np.lib.format.read_magic(buffer) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if older else np.lib.format.read_array_header_2_0)(buffer)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise EOFError(f"{member} is shorter than its shape")
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield the file that `path` leads to, and the name of a scratch file beside it, which does not outlive this."""
    target = Path(os.path.realpath(path))
    scratch = target.parent / f"{_scratch_prefix(target)}{secrets.token_hex(4)}.partial"
    try:
        if target.exists() and not target.is_file():
            raise OSError(None, "it is a folder" if target.is_dir() else "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(None, "it is read-only")
        if not target.parent.exists():
            raise OSError(None, f"there is no folder {target.parent}")
        yield target, scratch
    except OSError as error:
        failure = UnwritableError(f"cannot write {path}: {error.strerror or error}")
        failure.errno = error.errno
        raise failure from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _scratch_prefix(target: Path) -> str:
    return f".{target.name[:50]}."


def check_writable(path: Path) -> None:
    """Fail now, not after the run, if `write` would. A file already there is not touched."""
    with _beside(path) as (_, scratch):
        scratch.write_bytes(b"0")


def remove_scraps(path: Path) -> None:
    """Remove what writers of this path left when they were killed part of the way through."""
    target = Path(os.path.realpath(path))
    if _scratch_prefix(target) == f".{target.name}.":  # a shortened name may be another file's too
        for scrap in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
            with contextlib.suppress(OSError):
                scrap.unlink()


def write(path: Path, archive: Archive) -> None:
    """Replace the file in one step: whatever happens, it holds either the old content or the new."""
    with _beside(path) as (target, scratch):
        with scratch.open("xb") as file:
            archive.dump(file)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
