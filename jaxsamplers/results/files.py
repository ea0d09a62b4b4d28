"""Saving and loading an `Estimate`."""

import dataclasses

from jaxsamplers.results import archive
from jaxsamplers.results.archive import Archive, PathLike
from jaxsamplers.results.estimate import Estimate
from jaxsamplers.results.structure import Reader, Writer


def save(result: Estimate, path: PathLike) -> None:
    path = archive.as_path("path", path)
    content = Archive.new("result")
    writer = Writer(content.arrays)
    content.header["fields"] = {
        field.name: writer.describe(getattr(result, field.name), field.name) for field in dataclasses.fields(Estimate)
    }
    archive.write(path, content)


def load(path: PathLike) -> Estimate:
    """Read what `Estimate.save`, or `--out` on the command line, wrote. No pickle is involved.

    A named tuple or a registered dataclass comes back as itself if its module has been imported. Otherwise it is a
    named tuple with the same fields. Any other custom pytree node becomes a named tuple, dict or tuple of its children.

    Raises:
        ValueError: if the file is damaged, is not a result, or has a newer format.
    """
    path = archive.as_path("path", path)
    content = archive.parse(path.read_bytes(), path, "result")
    with archive.reading(path, "result"):
        reader, saved = Reader(content.arrays), content.header["fields"]
        names = [field.name for field in dataclasses.fields(Estimate) if field.name in saved]
        return Estimate(**{name: reader.rebuild(saved[name]) for name in names})
