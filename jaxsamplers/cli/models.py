"""Finding what `run` was asked for: a built-in example, or a Python file."""

import codecs
import contextlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxsamplers

_MODULE = "jaxsamplers_model"
# Python reads UTF-8 and declared encodings itself. Windows tools also write these, which their first bytes mark.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def is_file(target: str) -> bool:
    """A name that an example has is that example, unless it is written as a path."""
    if target.lower().endswith(".py") or Path(target).name != target:
        return True
    return Path(target).is_file() and target not in jaxsamplers.examples.names()


@contextlib.contextmanager
def opened(target: str) -> Iterator[Any]:
    """Yield the example, or the file's module. Like a script, a file can import its neighbours."""
    if not is_file(target):
        yield jaxsamplers.examples.get(target)
        return
    path = Path(target).expanduser()
    if not path.exists() or path.is_dir():
        raise ValueError(f"there is no file {target}")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    folder, argv = str(path.resolve().parent), sys.argv
    sys.path.insert(0, folder)
    sys.argv = [str(path)]
    try:
        exec(compile(_source(path), str(path), "exec", dont_inherit=True), vars(module))
        yield module
    finally:
        sys.argv = argv
        with contextlib.suppress(ValueError):
            sys.path.remove(folder)


def _source(path: Path) -> str | bytes:
    content = path.read_bytes()
    for marks, encoding in _MARKS:
        if content.startswith(marks):
            return content.decode(encoding)
    if b"\0" in content:
        hint = "To print a saved result, use jaxsamplers show" if content.startswith(b"PK") else "Save it as UTF-8"
        raise ValueError(f"{path} is not Python source. {hint}.")
    return content


def blame(error: BaseException, target: str) -> str | None:
    """The file's last line in the making of an error, as "model.py:12", if it had any part."""
    path = str(Path(target).expanduser())
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}:{error.lineno}"
    for link in filter(None, (error, error.__cause__)):
        lines = [line for frame, line in traceback.walk_tb(link.__traceback__) if frame.f_code.co_filename == path]
        if lines:
            return f"{path}:{lines[-1]}"
    return None
