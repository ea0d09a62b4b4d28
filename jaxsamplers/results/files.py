"""The fields of a result, in a file."""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxsamplers.base.errors import Doubt, code_of
from jaxsamplers.results import archive
from jaxsamplers.results.archive import Archive, PathLike
from jaxsamplers.results.structure import Reader, Writer

T = TypeVar("T")
_OURS = ("_map",)  # the fields that hold this package's classes, which go by their tags


def write(fields: dict[str, Any], path: PathLike) -> None:
    path, content = archive.as_path("path", path), Archive.new("result")
    content.header["fields"] = {
        name: Writer(content.arrays, exact=name in _OURS).describe(value, name) for name, value in fields.items()
    }
    content.header["codes"] = list(map(code_of, fields["warnings"]))
    archive.write(path, content)


def read(path: PathLike, build: Callable[[dict[str, Any]], T], max_bytes: float, max_depth: int) -> T:
    path = archive.as_path("path", path)
    content = archive.parse(path.read_bytes(), path, "result", max_bytes, max_depth)
    with archive.reading(path, "result"):
        entries = content.header["fields"].items()
        fields = {name: Reader(content.arrays, exact=name in _OURS).rebuild(entry) for name, entry in entries}
        codes = content.header.get("codes", map(code_of, fields["warnings"]))
        return build(fields | {"warnings": tuple(map(Doubt, codes, fields["warnings"]))})
