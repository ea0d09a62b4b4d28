"""Finding what a command was asked for: a built-in example, or a Python file."""

import codecs
import contextlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxsamplers
from jaxsamplers.base.errors import SamplingError

_MODULE = "jaxsamplers_model"
_PARTS = ("logdensity", "initial_position", "args", "fn", "starts", "num_starts")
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


def problem(source: Any, target: str) -> dict[str, Any]:
    """The arguments of `estimate` that an example or a file defines."""
    parts = {name: value for name in _PARTS if (value := getattr(source, name, None)) is not None}
    if (model := getattr(source, "model", None)) is not None and "logdensity" not in parts:
        parts = _read(model, parts.pop("args", ()), getattr(source, "kwargs", {})) | parts
    if missing := [name for name in ("logdensity", "initial_position") if name not in parts]:
        raise ValueError(
            f"{target} does not define {' or '.join(missing)}. It needs logdensity and initial_position, "
            "or a NumPyro function, a pymc.Model or a jaxsamplers.FeynmanKac named model."
        )
    return parts


def _read(model: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """A library that the file has not imported cannot have made its model."""
    if "pymc" in sys.modules and isinstance(model, sys.modules["pymc"].Model):
        return jaxsamplers.from_pymc(model)
    return jaxsamplers.from_numpyro(model, *args, **kwargs) if "numpyro" in sys.modules and callable(model) else {}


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


def one_line(error: Exception, target: str) -> str:
    """An error in one line, with its place in the model file if it has one."""
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    text = " ".join(text.strip().partition("\n\n")[0].split())
    if place := blame(error, target):
        return f"{place}: {type(error).__name__}: {text}"
    if isinstance(error, SamplingError | TypeError | ValueError | OSError | ImportError):
        return text
    return f"{type(error).__name__}: {text} (--traceback shows where)"
