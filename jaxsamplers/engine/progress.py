"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


def _watched() -> bool:
    """Whether a person is likely to see the bar: on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(wanted: bool | None, total: int, initial: int = 0) -> Iterator[Callable[[int], None] | None]:
    """Yield a function that takes the number of finished replicates, or None if no bar is shown."""
    if not (_watched() if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    # A bar that nobody asked for stays away from short runs, and clears itself.
    manners: dict[str, Any] = {"leave": bool(wanted), "delay": 0 if wanted else 1}
    with tqdm(total=total, initial=initial, unit=" replicates", unit_scale=total >= 10_000, **manners) as bar:

        def report(finished: int) -> None:
            bar.update(finished - bar.n)

        yield report
