"""Looking examples up by name."""

import dataclasses
import difflib
import importlib
import pkgutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxsamplers.base.trees import PyTree


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Example:
    """A target, and what is known about it. Unknown answers are None.

    Attributes:
        logdensity, initial_position, starts: as `estimate` takes them.
        mean, sd: of the position, as pytrees shaped like it.
        log_evidence: the log of the density's integral.
    """

    logdensity: Callable[[PyTree], Any]
    initial_position: PyTree
    starts: PyTree = None
    mean: PyTree = None
    sd: PyTree = None
    log_evidence: float | None = None


def _builders() -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each module here lists its builders by name, in EXAMPLES. It is imported only when it is reached."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        yield from getattr(importlib.import_module(f"{__package__}.{module.name}"), "EXAMPLES", {}).items()


def names() -> dict[str, str]:
    """Each example's name, with a line that describes it."""
    return {name: (builder.__doc__ or "").partition("\n")[0] for name, builder in sorted(_builders())}


def get(name: str) -> Any:
    """Build the example of this name, in the precision now in force."""
    for known, builder in _builders():
        if known == name:
            return builder()
    close = difflib.get_close_matches(str(name), names(), n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names())}"
    raise ValueError(f"there is no example named {name!r}: {hint}")
