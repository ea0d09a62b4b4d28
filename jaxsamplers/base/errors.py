"""The library's exceptions and warning."""

import contextlib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

#: This package's folder, with its separator, and the module that its entry points are wrapped by.
_OURS = str(Path(__file__).parent.parent / "_")[:-1], contextlib.__file__


class SamplingError(RuntimeError):
    """A run cannot give an answer. The message names the cause and what to change."""


class PrecisionError(SamplingError, ValueError):
    """The working precision cannot hold the data or the target. In float32, `estimate` starts again in float64."""


class Doubt(str):
    """The text of a warning, with a `code` that names its kind and stays the same when the wording changes."""

    code: str

    def __new__(cls, code: str, text: str) -> "Doubt":
        doubt = super().__new__(cls, text)
        doubt.code = code
        return doubt

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def code_of(message: object) -> str:
    """A file of the first release holds no codes."""
    return getattr(message, "code", "unknown")


class ReliabilityWarning(UserWarning):
    """A run gave an answer that should be doubted. The same text is in `result.warnings`, and has the same `code`."""

    @property
    def code(self) -> str:
        return code_of(self.args[0] if self.args else None)


def announce(messages: Iterable[str]) -> None:
    """Issue warnings against the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, ReliabilityWarning, stacklevel=level)
