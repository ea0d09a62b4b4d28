"""Reading a saved result of either kind."""

from typing import Any

from jaxsamplers.base import checks
from jaxsamplers.results import estimate, estimates, files
from jaxsamplers.results.archive import MAX_BYTES, MAX_DEPTH, PathLike


def load(path: PathLike, *, max_bytes: float = MAX_BYTES, max_depth: int = MAX_DEPTH) -> Any:
    """Read the `Estimate`, or the batch of them, that `save` or `--out` wrote. No pickle is involved.

    A named tuple or a registered dataclass comes back as itself if its module has been imported. Otherwise it is a
    named tuple with the same fields. Any other custom pytree node becomes a named tuple, dict or tuple of its children.

    Args:
        max_bytes: how much larger than the file its arrays may be, once unpacked.
        max_depth: how deeply its header may be nested. A level of a pytree takes up to three.

    Raises:
        ValueError: if the file is damaged, is not a result, has a newer format, or is beyond those limits.
    """
    limits = checks.positive("max_bytes", max_bytes), checks.count("max_depth", max_depth)
    return files.read(
        path, lambda fields: (estimates if "_warnings" in fields else estimate).from_saved(fields), *limits
    )
