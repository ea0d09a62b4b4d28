"""The container of results and checkpoints: an .npz with a JSON header, written atomically and read without pickle."""

import contextlib
import glob
import io
import json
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
FORMATS = {"result": 1, "checkpoint": 2}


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


def parse(content: bytes, name: object, kind: str) -> Archive:
    """Read a file's content. `name` is for messages."""
    with reading(name, kind), zipfile.ZipFile(io.BytesIO(content)) as members:

        def read(member: str) -> np.ndarray:
            # Reading a member to its end checks its CRC, which `np.load` may stop short of.
            return np.lib.format.read_array(io.BytesIO(members.read(member)), allow_pickle=False)

        header = json.loads(read("header.npy").item())
        found, number, writer = header["kind"], int(header["format"]), header["software"]
        readable = found == kind and number <= FORMATS[kind]
        arrays = {member.removesuffix(".npy"): read(member) for member in members.namelist() if readable}
    if found != kind:
        use = "Pass it as checkpoint= to the call that wrote it" if kind == "result" else "Give another path"
        raise ValueError(f"{name} is a {found}, not a {kind}. {use}.")
    if not readable:
        raise ValueError(
            f"{name} has a newer format ({number}, from {writer}) than this release reads ({FORMATS[kind]}). "
            "Upgrade jaxsamplers."
        )
    return Archive(header, {member: array for member, array in arrays.items() if member != "header"})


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
