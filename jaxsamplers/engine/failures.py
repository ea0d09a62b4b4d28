"""Telling apart the errors that a compiled program raises as it runs."""

import contextlib
import re
from collections.abc import Iterator

import jax

from jaxsamplers.base.errors import SamplingError


class ModelError(SamplingError):
    """A callback in a user's function raised an error."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The model raised an error during the run: {reason}")
        self.reason = reason


class OutOfMemoryError(SamplingError, MemoryError):
    """The device could not hold the lanes."""


@contextlib.contextmanager
def translated() -> Iterator[None]:
    """Put round a call of compiled code, and the wait for its result."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        text = str(error)
        if "RESOURCE_EXHAUSTED" in text or "Out of memory" in text:
            raise OutOfMemoryError(
                f"One evaluation of the model does not fit in the device's memory ({text.splitlines()[0]}). "
                "Wrap the body of a long scan in jax.checkpoint, or use less data."
            ) from error
        if "error calling callback" not in text.lower():
            raise
        # The text holds the callback's traceback, whose last heading is the error itself.
        headings = re.findall(r"^[\w.]*(?:Error|Exception)\w*: .*", text, re.MULTILINE) or [text.splitlines()[-1]]
        raise ModelError(f"{headings[-1].rstrip('.')}.") from error
